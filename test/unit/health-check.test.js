import { expect, test } from 'vitest';
import { mentions } from '../../dist/agents/hooks/health-check.js';

test.each([
  ['{"version":"1.2.1"}', true],
  ['running v1.2.1.', true],
  ['1.2.10, then 1.2.1', true],
  ['1.2.10', false],
  ['11.2.1', false],
  ['0.1.2.1', false],
  ['1.2.1-rc1', false],
])('that the answer %j is from version 1.2.1 is %s', (body, expected) => {
  expect(mentions(body, '1.2.1')).toBe(expected);
});

test('an empty version file proves nothing', () => expect(mentions('ok', '')).toBe(false));
