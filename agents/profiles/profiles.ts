import { jetty } from './jetty.js';
import type { Profile, ProfileParts } from './profile.js';
import { tomcat } from './tomcat.js';
import { wildfly } from './wildfly.js';

/** Files are served at once; config needs a test and a reload. */
const nginx = (): Profile => ({
  afterApply: [{ command: 'nginx -t && nginx -s reload', paths: ['*.conf'] }],
});

export const PROFILES = { tomcat, wildfly, jetty, nginx } satisfies Record<
  string,
  (parts: ProfileParts) => Profile
>;
