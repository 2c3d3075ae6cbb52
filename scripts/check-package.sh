#!/usr/bin/env bash
# Installs the package outside the checkout, from a tarball and from a git URL, and uses it there.
# It fetches the dependencies from the npm registry, so it is not part of `npm test`.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

(cd "$checkout" && npm pack --silent --pack-destination "$scratch" >/dev/null)
for source in "$scratch"/deploysync-*.tgz "git+file://$checkout"; do
  project=$(mktemp -d -p "$scratch")
  cd "$project"
  echo '{ "type": "module" }' >package.json
  npm install --no-audit --no-fund --loglevel=error --prefer-offline "$source"
  npx --no deploysync demo | tail -n 1
  cat >use.ts <<'TS'
import { DefaultSynchronizationPolicy, scanRepository } from 'deploysync';
import { startAgent, type Status } from 'deploysync/agent';

const agent = await startAgent({ dir: 'content', secret: 'x'.repeat(32), listen: '127.0.0.1:0', http: '127.0.0.1:0', logLevel: 'error' });
const status: Status = agent.status();
const page = await (await fetch(agent.url)).text();
const files = Array.from(page.matchAll(/"(page\/[\w.]+)"/g), ([, path]) => fetch(`${agent.url}/${path}`));
const answers = (await Promise.all(files)).map((answer) => answer.status).join();
await agent.stop();
if (answers !== '200,200,200') throw new Error(`the status page's files gave "${answers}"`);
const purged: boolean = new DefaultSynchronizationPolicy().purgeRemovedItems(await scanRepository('content'));
if (purged || status.cluster !== 'default') throw new Error('the library gave a wrong answer');
TS
  "$checkout/node_modules/.bin/tsc" --strict --skipLibCheck --module nodenext --typeRoots "$checkout/node_modules/@types" --types node use.ts
  node use.js
  echo "the package works from ${source##*/}"
done
