import { userInfo } from 'node:os';

/** The account that this process runs as. A container may run one that has no entry. */
export function ownAccount(): { username: string; homedir: string } | undefined {
  try {
    return userInfo();
  } catch {
    return undefined;
  }
}

/** systemd sets no `HOME` for a unit without `User=`, and git then reads none of the user's settings. */
export function withHome(environment: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  const home = environment.HOME ? undefined : ownAccount()?.homedir;
  return home ? { ...environment, HOME: home } : environment;
}
