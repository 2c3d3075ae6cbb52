import { defineConfig } from 'vitest/config';
import { BaseSequencer } from 'vitest/node';

/** Vitest starts the largest files first. These are small but long, and would run on alone at the end. */
const LONG =
  /\/(?:simulation|recovery|policy|busy-files|write-faults|etcd|etcd-policy|haproxy|jetty(?:-\w+)?|wildfly|tomcat)\.test\.js$/;

class LongFirst extends BaseSequencer {
  async sort(files) {
    return (await super.sort(files)).toSorted((a, b) => LONG.test(b.moduleId) - LONG.test(a.moduleId));
  }
}

export default defineConfig({
  test: {
    include: ['test/**/*.test.js'],
    // Tests wait for conditions, so these only end one that hangs.
    testTimeout: 180_000,
    hookTimeout: 60_000,
    maxWorkers: 4,
    sequence: { sequencer: LongFirst },
    // The tests run the built program as it is, not a copy that Vite has transformed.
    server: { deps: { external: [/\/dist\//] } },
  },
});
