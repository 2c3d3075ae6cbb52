// The app servers that Debian lacks. `npm run fetch-servers` unpacks them into a cache outside the repository.
import fs from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';

/** Each is the tar.gz of a Maven artifact. */
export const DISTRIBUTIONS = {
  wildfly: {
    artifact: 'org.wildfly:wildfly-dist:39.0.1.Final',
    sha256: '30ce0874378d1100289d4820fce1f7646ab1278f8c30c7ae9bb84c16cbd510cb',
  },
  tomcat11: {
    artifact: 'org.apache.tomcat:tomcat:11.0.24',
    sha256: '10efed90bf330114af66279e43dcf211ecfcf7b88e618757954ac88329600cba',
  },
  jetty12: {
    artifact: 'org.eclipse.jetty:jetty-home:12.1.12',
    sha256: 'eec07131a682bcbfbb0411232932a72196b58f187412862962af07adebb777bc',
  },
};

export const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'deploysync-test-servers');

export const placeOf = (name) => join(CACHE, DISTRIBUTIONS[name].artifact.split(':').slice(1).join('-'));

/** Where the server is installed. All tests share it, so none may write there. */
export function homeOf(name) {
  const home = placeOf(name);
  if (!fs.existsSync(home)) throw new Error(`${home} is missing; get it with npm run fetch-servers`);
  return home;
}
