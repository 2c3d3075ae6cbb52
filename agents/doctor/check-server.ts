import { shellWord } from '../cli/output.js';
import type { Config } from '../config/check-config.js';
import { checkJetty } from './check-jetty.js';
import { checkServerAccess } from './check-server-access.js';
import { checkTomcat } from './check-tomcat.js';
import { checkNginx } from './check-nginx.js';
import { checkWildfly } from './check-wildfly.js';
import type { Finding } from './finding.js';

/** Checks what a profile assumes of its server. Each cure names the setting to change. */
export type ServerCheck = (config: Config) => Iterable<Finding>;

const CHECKS: Partial<Record<NonNullable<Config['server']>, ServerCheck>> = {
  jetty: checkJetty,
  tomcat: checkTomcat,
  nginx: checkNginx,
  wildfly: checkWildfly,
};

export function* checkServer(config: Config): Generator<Finding> {
  if (!config.server) return;
  const own = [...(CHECKS[config.server]?.(config) ?? [])];
  // A profile's own check knows better what a barred path does to its server.
  const isReported = (path: string) => own.some(({ cure }) => cure === `chmod a+r ${shellWord(path)}`);
  yield* checkServerAccess(config, isReported);
  yield* own;
}
