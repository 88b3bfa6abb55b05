import { expect, test } from 'vitest';
import { median } from '../../tools/bench/statistics.js';
import { defer } from '../support/index.js';
import { DOOMED_WORKER } from './proxy-faults.js';
import { Run } from './run.js';
import { Testbed } from './testbed.js';
import { growth, medians, type Usage, usageOf } from './usage.js';

const MINUTES = Number(process.env.SOAK_MINUTES ?? 30);
const SAMPLE_MS = 1000;
const REPORT_MS = 60_000;
const REPORTED_STRETCHES = 6;

const show = ({ residentMb, descriptors }: Usage) =>
  `${residentMb.toFixed(1)} MB, ${descriptors} descriptors`;

test(
  `memory and descriptors stay flat through ${MINUTES} minutes of faults`,
  async () => {
    const variant = { tls: true, workers: 2, failover: true };
    const run = await Run.start(await Testbed.build(variant), { pauseMs: 100 });
    const { proxy, workerPids, findings, ledger } = run.testbed;
    const watched = [
      { name: 'parent', pid: proxy.pid, samples: [] as Usage[] },
      { name: 'worker', pid: workerPids.get(DOOMED_WORKER + 1)!, samples: [] as Usage[] },
    ];
    const start = performance.now();
    const minutes = () => (performance.now() - start) / 60_000;
    const timers = [
      setInterval(() => {
        if (!findings.byCheck.crash)
          for (const { pid, samples } of watched) samples.push(usageOf(pid));
      }, SAMPLE_MS),
      setInterval(() => {
        const latest = watched.map(({ name, samples }) => `${name} ${show(samples.at(-1)!)}`);
        if (findings.any) latest.push(JSON.stringify(findings.byCheck));
        console.log(`${minutes().toFixed(0)} min: ${latest.join('; ')}`);
      }, REPORT_MS),
    ];
    const stopWatching = () => timers.forEach(clearInterval);
    defer(stopWatching);

    const goOn = () => minutes() < MINUTES && !findings.byCheck.crash;
    while (goOn()) await run.lap(goOn);
    stopWatching();

    for (const { name, samples } of watched) {
      console.log([name, ...medians(samples, REPORTED_STRETCHES).map(show)].join('\n  '));
    }
    const { recoveriesMs, struck } = run;
    const recovery = { median: median(recoveriesMs), longest: Math.max(...recoveriesMs) };
    console.log({ transfers: ledger.totals, faults: struck, recoveryMs: recovery });
    for (const { name, samples } of watched) expect.soft(growth(samples), name).toEqual([]);
    await run.expectSound();
  },
  (MINUTES + 10) * 60_000,
);
