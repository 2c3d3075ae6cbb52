import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { writeTree } from './files.js';

/** An empty git repository beside the cluster's nodes. */
export function newRemote(cluster, name = 'remote', ...options) {
  const directory = join(cluster.root, name);
  const git = (...args) =>
    execFileSync('git', ['-c', 'user.name=test', '-c', 'user.email=test@localhost', ...args], {
      cwd: directory,
      encoding: 'utf8',
    }).trim();
  fs.mkdirSync(directory);
  git('init', '-q', '-b', 'main', ...options);
  const commit = (files, ...args) => {
    writeTree(directory, files);
    git('add', '-A');
    git('commit', '-q', '--allow-empty', '-m', 'a change', ...args);
    return git('rev-parse', 'HEAD');
  };
  return { directory, git, commit };
}
