// The changes that a power cut interrupts. Each makes `{ name, after }` of the cluster's content, and
// either `steps` in the origin's directory or a `request` to its API. A step has the `version` that it leaves.
import fs from 'node:fs';
import { join } from 'node:path';
import { writeTree } from '../support/files.js';
import { tarOf } from '../support/tar.js';
import { appOf, textOf } from './versions.js';

export const appsIn = (content) => [...content.keys()].filter((name) => `${name}/index` in content.get(name));

function writing(node, files, onto = {}) {
  let version = onto;
  return Object.entries(files).map(([path, text]) => {
    version = { ...version, [path]: text };
    return { version, run: () => node.write({ [path]: text }) };
  });
}

function removing(node, version) {
  const paths = Object.keys(version).sort();
  return paths
    .map((path, index) => ({
      version: Object.fromEntries(paths.slice(0, index).map((left) => [left, version[left]])),
      run: () => (path.endsWith('/') ? fs.rmdirSync : fs.unlinkSync)(node.path(path)),
    }))
    .reverse();
}

/** The agent waits one settle time for each path that changed, up to ten. A removed tree is one path. */
function inDirectory(name, steps) {
  const after = steps.at(-1).version;
  const settleTimes = steps.length === 1 ? 1 : Math.min(10, Math.max(1, Object.keys(after).length));
  return { name, steps, after, settleTimes };
}

export function deploying(node, name, build) {
  const after = appOf(name, build);
  const files = Object.entries(after).filter(([, text]) => text !== null);
  const body = tarOf(files.map(([path, text]) => ({ path, text })));
  const request = () => node.request(`/deployments/${name}?extract=true`, { method: 'PUT', body });
  return { name, after, request };
}

export const EDITS = {
  'copy of a new app'({ origin, build }) {
    const name = `app-${build}`;
    return inDirectory(name, writing(origin, appOf(name, build)));
  },

  'overwrite in place'({ origin, build, content, random }) {
    const name = random.pick(appsIn(content));
    return inDirectory(name, writing(origin, appOf(name, build), content.get(name)));
  },

  'removal, then copy'({ origin, build, content, random }) {
    const name = random.pick(appsIn(content));
    return inDirectory(name, [
      ...removing(origin, content.get(name)),
      ...writing(origin, appOf(name, build)),
    ]);
  },

  'rename into place'({ origin, build, content, random }) {
    const name = random.pick(appsIn(content));
    const scratch = join(origin.dir, '..', `build-${build}`);
    const version = appOf(name, build);
    return inDirectory(name, [
      { version: content.get(name), run: () => writeTree(scratch, version) },
      { version: {}, run: () => fs.renameSync(origin.path(name), join(scratch, 'old')) },
      { version, run: () => fs.renameSync(join(scratch, name), origin.path(name)) },
    ]);
  },

  'single file'({ origin, build, content, random }) {
    const path = random.pick([`file-${build}`, 'settings', `${random.pick(appsIn(content))}/index`]);
    const [name] = path.split('/');
    return inDirectory(name, writing(origin, { [path]: textOf(path, build) }, content.get(name)));
  },

  removal({ origin, content, random }) {
    const name = random.pick([...content.keys()]);
    return inDirectory(name, removing(origin, content.get(name)));
  },

  'API deploy': ({ origin, build, content, random }) =>
    deploying(origin, random.pick([`app-${build}`, random.pick(appsIn(content))]), build),

  'API undeploy'({ origin, content, random }) {
    const name = random.pick([...content.keys()]);
    return { name, after: {}, request: () => origin.request(`/deployments/${name}`, { method: 'DELETE' }) };
  },
};
