import { test } from 'vitest';
import { releaseThroughFailures } from '../support/jetty-releases.js';

test(
  'Jetty 12 serves what the command calls healthy, through failures, a stop and a restart',
  () => releaseThroughFailures(12),
  300_000,
);
