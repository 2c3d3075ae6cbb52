import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { NginxConfig } from '../../dist/agents/profiles/nginx/config.js';
import { writeTree } from '../support/files.js';

const root = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), 'deploysync-nginx-')));
afterAll(() => fs.rmSync(root, { recursive: true }));

writeTree(root, {
  'nginx.conf': `include ${root}/modules-enabled/*.conf; # include commented;
    http { include mime.types; include sites-enabled/*; include "with space/[a-c]?.inc"; include apps/*/web;
      include current/site; include nginx.conf; include loop; js_path njs; }`,
  'mime.types': 'types { text/html html; }',
  'sites-available/default': `server { root ${root}/www; index index.html; return 200 "a; include quoted;";
    set $a \${b}c; include snippets/tls; auth_basic_user_file users.txt; geoip2 geo.mmdb; access_log a.log; }`,
  'snippets/tls': 'ssl_certificate live/site.pem; ssl_certificate_key absent.key; ssl_dhparam $name.pem;',
  'releases/2/site': '',
  ...Object.fromEntries(
    ['archive/1.pem', 'www/index.html', 'index.html', 'users.txt', 'geo.mmdb', 'a.log', 'apps/README'].map(
      (path) => [path, ''],
    ),
  ),
  'sites-enabled/': null,
  'live/': null,
});
for (const [link, target] of Object.entries({
  'sites-enabled/default': `${root}/sites-available/default`,
  'sites-enabled/dangling': '../sites-available/removed',
  'live/site.pem': '../archive/1.pem',
  current: 'releases/2',
  loop: 'loop',
}))
  fs.symlinkSync(target, join(root, link));
const { tracer } = new NginxConfig(join(root, 'nginx.conf'));

test.each([
  ...['nginx.conf', 'mime.types', 'snippets/tls', 'modules-enabled/50-new.conf', 'with space/b1.inc'],
  ...['sites-enabled/default', 'sites-enabled/removed', 'sites-available/default', 'sites-available/removed'],
  ...['live/site.pem', 'archive/1.pem', 'absent.key', 'geo.mmdb', 'njs'],
  ...['current', 'releases/2/site', 'apps/shop/web', 'apps/removed-link'],
])('a change to %s calls for a reload', (path) => expect(tracer.dependsOn(join(root, path))).toBe(true));

test.each([
  ...['commented', 'quoted', 'www/index.html', 'www/sample.conf', 'index.html', 'users.txt', 'a.log'],
  ...['sites-available/disabled', 'sites-enabled/.hidden', 'modules-enabled/notes', 'with space/d1.inc'],
  ...['archive/2.pem', 'releases/3/site', 'apps/shop/index.html', 'apps/README', '$name.pem'],
])('a change to %s calls for none', (path) => expect(tracer.dependsOn(join(root, path))).toBe(false));

function configOf(text) {
  writeTree(root, { 'other.conf': text, 'cached.inc': 'open_file_cache max=10;' });
  return new NginxConfig(join(root, 'other.conf'));
}

test.each([
  ['http { open_file_cache_valid 5s; }', undefined],
  ['http { open_file_cache off; }', undefined],
  ['http { open_file_cache max=1000 inactive=20s; }', 60_000],
  ['http { server { include cached.inc; } open_file_cache_valid 5; }', 5_000],
  ['http { include cached.inc; server { open_file_cache_valid 5s; } }', 60_000],
  ['http { include cached.inc; server { open_file_cache_valid "1h 30m"; } }', 5_400_000],
])('how long a replaced file is served with %s', (text, ms) => expect(configOf(text).openFileMs).toBe(ms));

test('what nginx writes into a directory is known by any spelling of its path', () => {
  const config = configOf(`pid /run/nginx.pid; error_log stderr; http { access_log off; js_path releases/2/js;
    proxy_cache_path ${root}/current/cache keys_zone=z:1m; access_log releases/2/logs/a.log combined; }`);
  expect(config.writtenIn(join(root, 'releases/2'), root).map(({ path }) => path)).toEqual([
    'cache',
    'logs/a.log',
  ]);
});
