import { withHome } from '../base/home.js';

/** What would point git at another repository, should the agent be started from a git hook. */
const FOREIGN =
  /^(?:DEPLOYSYNC_|GIT_(?:DIR|WORK_TREE|INDEX_FILE|OBJECT_DIRECTORY|ALTERNATE_|QUARANTINE_PATH|SHALLOW_FILE|GRAFT_FILE|NAMESPACE|COMMON_DIR|CONFIG$|TRACE))/;
const LOCAL = /^(?:PATH|HOME|TMPDIR|LD_LIBRARY_PATH|LC_ALL|GIT_DIR)$/;
const BUILT_IN = ['file', 'git', 'http', 'https', 'ssh'];

const only = (environment: NodeJS.ProcessEnv, keeps: (name: string) => boolean) =>
  Object.fromEntries(Object.entries(environment).filter(([name]) => keeps(name)));

/** The agent's own, so that git reaches a remote as it does for the agent's user. */
export function gitEnvironment(directory: string): NodeJS.ProcessEnv {
  return { ...only(withHome(process.env), (name) => !FOREIGN.test(name)), GIT_DIR: directory, LC_ALL: 'C' };
}

/** For commands that only touch the copy. simple-git refuses to run with variables that name helpers or editors. */
export const localPartOf = (environment: NodeJS.ProcessEnv): NodeJS.ProcessEnv =>
  only(environment, (name) => LOCAL.test(name));

/** A committer chooses a submodule's URL, so it may start no remote helper but that of the configured URL. */
export function submoduleProtocols(configured: string): NodeJS.ProcessEnv {
  const helper = /^([\w+.-]+):(?::|\/\/)/.exec(configured)?.[1];
  return {
    GIT_ALLOW_PROTOCOL:
      process.env.GIT_ALLOW_PROTOCOL ?? [...BUILT_IN, ...(helper ? [helper] : [])].join(':'),
  };
}
