import type { Profile } from './profile.js';

const DESCRIPTOR = '.xml';

/** `app.xml` takes precedence over `app.war` and `app/`, which Jetty deploys as they are when they stand alone. */
export function jetty(): Profile {
  return {
    companionsOf(name) {
      if (!name.endsWith(DESCRIPTOR)) return [name.replace(/\.war$/, '') + DESCRIPTOR];
      const base = name.slice(0, -DESCRIPTOR.length);
      return [`${base}.war`, base];
    },
    // A descriptor comes first and goes last, so that its app never stands alone.
    rankOf({ deployment, targets }) {
      if (!deployment.endsWith(DESCRIPTOR)) return 0;
      return targets.get(deployment) === null ? 1 : -1;
    },
    // It scans every second, and takes a file once two scans have found it the same.
    holdMs: 5_000,
  };
}
