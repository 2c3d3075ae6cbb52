import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.js'],
    // Tests wait for conditions, so these only end one that hangs.
    testTimeout: 180_000,
    hookTimeout: 60_000,
    maxWorkers: 3,
    // The tests run the built program as it is, not a copy that Vite has transformed.
    server: { deps: { external: [/\/dist\//] } },
  },
});
