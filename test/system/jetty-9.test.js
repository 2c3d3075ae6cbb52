import { test } from 'vitest';
import { releaseThroughFailures } from '../support/jetty-releases.js';

test(
  'Jetty 9 serves what the command calls healthy, through failures, a stop and a restart',
  () => releaseThroughFailures(9),
  300_000,
);
