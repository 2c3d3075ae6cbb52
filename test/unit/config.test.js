import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { checkConfig } from '../../dist/agents/config/check-config.js';
import { readConfig, unknownVariables } from '../../dist/agents/config/read-config.js';
import { newCluster } from '../support/cluster.js';

const SECRET = '0123456789abcdef'.repeat(4);
const CLEAN =
  'dir: ./wébapps\nname: web-1\nsecretFile: secret\nignore: ["*.log"]\npolicy:\n  developerMode: false\n  allowJoinUpdates: true\n  removalTrackingTime: 30d\n';

function reader() {
  const { root } = newCluster();
  const read = async (config, { secret = SECRET, flags = {}, environment = {} } = {}) => {
    fs.writeFileSync(join(root, 'config'), config);
    fs.writeFileSync(join(root, 'secret'), secret);
    return checkConfig(await readConfig(join(root, 'config'), flags, environment));
  };
  return [read, root];
}

const utf16 = (text) => Buffer.from(text, 'utf16le');

test.each([
  ['a BOM', (text) => `\ufeff${text}`],
  ['CRLF', (text) => `${text}\n`.replaceAll('\n', '\r\n')],
  ['CR', (text) => `${text}\n`.replaceAll('\n', '\r')],
  ['UTF-16 with a BOM', (text) => utf16(`\ufeff${text}\r\n`)],
  ['UTF-16 without one', utf16],
  ['big-endian UTF-16', (text) => utf16(`\ufeff${text}`).swap16()],
  ['blank lines and spaces', (text) => `\n${text} \n\n`],
  [
    'other spellings',
    (text) => text.replace('30d', '30D').replace('false', '"false"').replace('true', 'True'),
  ],
])('a config and a secret saved with %s read as clean ones do', async (_how, save) => {
  const [read] = reader();
  expect(await read(save(CLEAN), { secret: save(SECRET) })).toEqual(await read(CLEAN));
});

test('paths start at the file, text stays as typed, and JSON is read too', async () => {
  const [read, root] = reader();
  expect(await read(CLEAN.replace('web-1', '010'))).toMatchObject({
    dir: join(root, 'wébapps'),
    stateDir: join(root, '.wébapps.deploysync'),
    name: '010',
    secret: SECRET,
    settleTime: 100,
    policy: {
      developerMode: false,
      allowJoinUpdates: true,
      allowJoinRemovals: null,
      removalTrackingTime: 2_592_000_000,
    },
    history: { revisions: 100, maxBytes: 10e9 },
  });
  const json = JSON.stringify(
    { dir: 'w', secretFile: 'secret', settleTime: 250, policy: { allowJoinUpdates: null } },
    null,
    '\t',
  );
  expect(await read(json)).toMatchObject({ settleTime: 250, policy: { allowJoinUpdates: null } });
});

test('hooks, git, etcd and stores take paths from the file, and values from variables', async () => {
  const [read, root] = reader();
  const more =
    'hooks: { afterApply: [a, { command: b, paths: ["*.conf"] }] }\ngit: { url: repo, path: ./public/ }\nstores: [{ type: directory, path: backup }]';
  const environment = {
    DEPLOYSYNC_COORDINATOR_TYPE: 'etcd',
    DEPLOYSYNC_COORDINATOR_ENDPOINTS: 'etcd-1, http://etcd-2:80',
    DEPLOYSYNC_HEALTH_CHECK_URL: 'http://127.0.0.1/',
    DEPLOYSYNC_ROLLOUT_BATCH_SIZE: '2',
  };
  expect(await read(CLEAN + more, { environment })).toMatchObject({
    hooks: { afterApply: [{ command: 'a' }, { command: 'b', paths: ['*.conf'] }], cwd: root },
    git: { url: join(root, 'repo'), ref: 'main', path: 'public' },
    stores: [{ path: join(root, 'backup'), mode: 'write-through' }],
    coordinator: { type: 'etcd', endpoints: ['http://etcd-1:2379', 'http://etcd-2:80'] },
    healthCheck: { url: 'http://127.0.0.1/', timeout: 60_000 },
    rollout: { batchSize: 2, maxFailures: 0 },
  });
});

test('a site takes modules from the file and values from variables, and DEPLOYSYNC_SITE is none of them', async () => {
  const [read, root] = reader();
  const site = `${CLEAN}  mergePolicy: merge.mjs\nsite: { name: lon, mergePolicy: ./sites.js }\n$schema: any`;
  const environment = { DEPLOYSYNC_SITE: 'x', DEPLOYSYNC_SITE_REMOTES: 'nyc=n:1, sfo=s:1, nyc=n:2' };
  expect(await read(site, { environment })).toMatchObject({
    policy: { mergePolicy: join(root, 'merge.mjs') },
    site: {
      name: 'lon',
      mergePolicy: join(root, 'sites.js'),
      remotes: [
        { name: 'nyc', peers: ['n:1', 'n:2'] },
        { name: 'sfo', peers: ['s:1'] },
      ],
    },
  });
  expect((await read(CLEAN, { environment: { DEPLOYSYNC_SITE: 'lon' } })).site).toBeUndefined();
  const named = { DEPLOYSYNC_SITE_NAME: 'lon', DEPLOYSYNC_SITE_MERGE_POLICY: 'prefer-null' };
  expect((await read(CLEAN, { environment: named })).site).toEqual({
    name: 'lon',
    mergePolicy: 'prefer-null',
    remotes: [],
  });
  await expect(read(site, { environment: { DEPLOYSYNC_SITE_REMOTES: 'n:1' } })).rejects.toThrow(
    'SITE=HOST:PORT',
  );
  expect(unknownVariables({ ...environment, ...named, DEPLOYSYNC_PEER: 'a:1', DEPLOYSYNC_URL: 'u' })).toEqual(
    ['DEPLOYSYNC_SITE', 'DEPLOYSYNC_PEER'],
  );
});

test('a secret file holds a few secrets and comments, and nothing else passes for one', async () => {
  const [read] = reader();
  const other = 'b'.repeat(32);
  const secret = `# a comment that is as long as a secret is\n${SECRET}\n\n${other}\n${SECRET}\n`;
  expect(await read(CLEAN, { secret })).toMatchObject({ secret: SECRET, secrets: [SECRET, other] });
  for (const [text, cause] of [
    [`#${SECRET}`, 'only comments'],
    [`${SECRET}\n${other.slice(1)}`, /line 2 in .* is too short/],
    [`${SECRET} # old`, 'needs a line of its own'],
    [`"${SECRET}"`, 'must stand alone'],
    [`DEPLOYSYNC_SECRET=${SECRET}`, 'must stand alone'],
    [`${SECRET}\u200b`, 'invisible'],
    [`-----BEGIN OPENSSH PRIVATE KEY-----\n${SECRET}`, 'is a PEM key'],
    [[...'12345'].map((digit) => digit + SECRET).join('\n'), 'more than 4 secrets'],
  ]) {
    const { message } = await read(CLEAN, { secret: text }).catch((error) => error);
    expect(message).toMatch(cause);
    expect(message).not.toContain(SECRET);
  }
});

test('flags beat variables, which beat the file', async () => {
  const [read, root] = reader();
  const environment = {
    DEPLOYSYNC_NAME: 'variable',
    DEPLOYSYNC_PEERS: 'a:1, b:2',
    DEPLOYSYNC_DEVELOPER_MODE: 'TRUE',
    DEPLOYSYNC_HISTORY_MAX_BYTES: '1 GiB',
    DEPLOYSYNC_SECRET: 'v'.repeat(32),
  };
  expect(await read(CLEAN, { environment })).toMatchObject({
    name: 'variable',
    peers: ['a:1', 'b:2'],
    secret: 'v'.repeat(32),
    history: { maxBytes: 2 ** 30 },
    policy: { developerMode: true, allowJoinUpdates: true },
  });
  expect(
    await read(CLEAN, { environment, flags: { name: 'flag', secretFile: join(root, 'secret') } }),
  ).toMatchObject({ name: 'flag', secret: SECRET });
});

test.each([
  [Buffer.from(CLEAN, 'latin1'), 'is not UTF-8 or UTF-16 text'],
  [`${CLEAN}name: again`, /not valid YAML or JSON: Map keys must be unique at line 9/],
  [`${CLEAN}settleTime: 1M`, 'settleTime must be milliseconds, or a duration'],
  [`${CLEAN}failureTimeout: 3`, 'from 200ms to 10m, not "3"'],
  [`${CLEAN}peers: [web-2]`, 'peers[0] must be HOST:PORT, not "web-2"'],
  [`${CLEAN}peers: web-2:7420`, 'peers must be a list'],
  [`${CLEAN}developerMode: true`, 'it belongs under "policy"'],
  [`${CLEAN}  type: immutable`, 'policy.allowJoinUpdates cannot be true in an immutable cluster'],
  [`${CLEAN}secret: ${SECRET}`, 'the secret does not go in the config'],
  [CLEAN.replace('secretFile: secret', 'secretFile: wébapps/secret'), 'is inside the content directory'],
  [CLEAN.replace('secretFile: secret', `secretFile: ${SECRET}`), 'looks like the secret itself'],
  [CLEAN.replace('["*.log"]', '\n  - "*.log"\n  - !keep.log'), 'start with * or ! in quotes'],
  [`\`\`\`yaml\n${CLEAN}\`\`\``, 'remove the lines of'],
  [CLEAN.replace('name: ', 'name:\u00a0'), 'no-break spaces'],
  ['// ours\n{ "dir": "w" }', 'a comment starts with #'],
  [SECRET, 'must hold keys and values'],
  [`${CLEAN}server: apache`, 'server must be tomcat or wildfly or jetty or nginx'],
  [`${CLEAN}healthCheck: { timeout: 5s }`, 'healthCheck needs either url or command'],
  [`${CLEAN}healthCheck: { url: "ftp://user:${SECRET}@host" }`, 'healthCheck.url must be an http://'],
  [`${CLEAN}hooks: { afterApply: { paths: [x] } }`, 'hooks.afterApply[0].command is required'],
  [`${CLEAN}hooks: { afterapply: "true" }`, 'did you mean afterApply?'],
  [`${CLEAN}rollout: { batchSize: 0 }`, 'rollout.batchSize must be all, a whole number from 1, or a share'],
  [`${CLEAN}rollout: { batchSize: 0% }`, 'from 1% to 100%, not "0%"'],
  [`${CLEAN}rollout: { drainTime: 5 }`, 'with a unit if under 100, not "5"'],
  [`${CLEAN}healthCheck: { command: x, interval: 10 }`, 'with a unit if under 100, not "10"'],
  [`${CLEAN}healthCheck: { deployments: { '*.war': { command: x } } }`, 'such as shop.war, not "*.war"'],
  [`${CLEAN}healthCheck: { deployments: { app: { timeout: 5s } } }`, 'app needs either url or command'],
  [`${CLEAN}mergePolicy: newest`, 'it belongs under "policy" or under "site"'],
  [`${CLEAN}  peers: [a:1]`, 'it belongs at the top'],
  [`${CLEAN}site: { name: a, remote: [] }`, 'did you mean remotes?'],
  [
    `${CLEAN}site: { name: a, remotes: [{ name: b, peer: b:1 }] }`,
    '"site.remotes[0].peer"; did you mean peers?',
  ],
  [`${CLEAN}https: { certFile: c.pem }`, 'https.keyFile is required'],
  [`${CLEAN}https: { certFile: c.pem, keyFile: wébapps/key }`, 'is inside the content directory'],
  [`${CLEAN}coordinator: { user: u, passwordFile: wébapps/word }`, 'is inside the content directory'],
  [
    `${CLEAN}coordinator: { endpoints: ["https://e:1"], certFile: c.pem, keyFile: wébapps/key }`,
    'is inside the content directory',
  ],
  [`${CLEAN}batchSize: 1`, 'it belongs under "rollout"'],
  [`${CLEAN}coordinator: { type: etcd }`, 'coordinator of type etcd needs endpoints'],
  [
    `${CLEAN}coordinator: { type: etcd, endpoints: ["http://u:${SECRET}@e:1"] }`,
    'coordinator.endpoints[0] must be',
  ],
  [`${CLEAN}stores: [{ type: postgres, url: "mysql://u:${SECRET}@db/x" }]`, 'stores[0].url must be'],
  [`${CLEAN}stores: [{ type: directory }]`, 'stores[0] needs a path'],
  [`${CLEAN}stores: [{ type: directory, path: b, readonly: true }]`, 'did you mean readOnly?'],
  [`${CLEAN}stores: [{ type: directory, path: wébapps/backup }]`, 'overlaps the content or state directory'],
])('a bad config is refused with its cause, and shows no secret, case %#', async (config, message) => {
  const error = await reader()[0](config).catch((thrown) => thrown);
  expect(error.message).toMatch(message);
  expect([error.code, error.message.includes(SECRET), error.message.includes('\n')]).toEqual([
    'config',
    false,
    false,
  ]);
});
