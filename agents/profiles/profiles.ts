import { jetty } from './jetty.js';
import { nginx } from './nginx.js';
import type { Profile, ProfileParts } from './profile.js';
import { tomcat } from './tomcat.js';
import { wildfly } from './wildfly.js';

export const PROFILES = { tomcat, wildfly, jetty, nginx } satisfies Record<
  string,
  (parts: ProfileParts) => Profile
>;
