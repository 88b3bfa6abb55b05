import { expect, test } from 'vitest';
import { ReplyFlag } from '../../src/session/changes.js';
import { NO_PINS, pinningReasons } from '../../src/session/pins.js';
import { needsProbe } from '../../src/session/probe.js';
import { StateFlag } from '../../src/sql/findings.js';

const FLAGS: readonly number[] = [...Object.values(StateFlag), ...Object.values(ReplyFlag)];

test("the scanner's flags and the replies' have a bit each", () => {
  expect(new Set(FLAGS).size).toBe(FLAGS.length);
});

test('every flag that pins has the session probed', () => {
  const pinning = FLAGS.filter((flag) => pinningReasons(flag).length > 0);
  expect(pinning).toContain(StateFlag.AdvisoryLock);
  expect(pinning.filter((flag) => !needsProbe(flag, NO_PINS))).toEqual([]);
});
