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
  yield* checkServerAccess(config);
  yield* CHECKS[config.server]?.(config) ?? [];
}
