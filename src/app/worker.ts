import cluster from 'node:cluster';
import type { Briefing, ParentCalls, WorkerCalls } from '../cluster/calls.js';
import { Channel } from '../cluster/channel.js';
import { answerLostConnections } from '../cluster/lost-connections.js';
import { RemoteBudget } from '../cluster/remote-budget.js';
import { watchDescriptors } from '../observe/descriptors.js';
import { Logging } from '../observe/logger.js';
import { reportCrashes } from './crashes.js';
import { ProxyService } from './proxy.js';

/** Serves clients as the parent directs. Node ends a worker whose parent has gone. */
export function runWorker(): void {
  // Calls that follow `start` wait for it, in their order.
  let started: Promise<ProxyService>;
  const calls: WorkerCalls = {
    start: async (briefing) => void (await (started = start(briefing, parent, budget))),
    ping: () => {},
    follow: async (ruling) => (await started).hosts.follow(ruling),
    listen: async () => (await started).listen(),
    allot: (account, allotment) => budget.allot(account, allotment),
    cancel: async (key) => (await started).registry.cancelHere(key),
    throttle: async (event) => void (await started).door.throttle.apply(event),
    hosts: async () => (await started).hosts.snapshot(),
    vacate: async (hostsId, dbname) => (await started).pools.vacate(hostsId, dbname),
    lendKey: async (ring) => (await started).pools.lendKey(ring),
    snapshot: async () => (await started).snapshot(),
    list: async (kind) => (await started).list(kind),
    carryOut: async (order) => (await started).carryOut(order),
    prepare: async (config) => (await started).prepare(config),
    abandon: async () => (await started).abandon(),
    drain: async (mode) => (await started).drain(mode),
    async commit() {
      const service = await started;
      await service.commit();
      service.logging.log.level = service.config.log.level;
    },
    async close() {
      const service = await started;
      await service.close();
      await service.logging.flush();
    },
  };
  const parent = new Channel<ParentCalls>(cluster.worker!, calls);
  const budget = new RemoteBudget(parent);
  answerLostConnections();
  parent.notify('hello');
}

async function start(
  { worker, config, logFormat, startSecret, gates, throttleEvents }: Briefing,
  parent: Channel<ParentCalls>,
  budget: RemoteBudget,
): Promise<ProxyService> {
  const logging = await Logging.open({ ...config.log, format: logFormat });
  reportCrashes(logging);
  watchDescriptors(logging.log);
  const service = new ProxyService({
    config,
    logging,
    execute: (command, caller) => parent.call('execute', command, caller),
    shared: {
      budget,
      gates,
      startSecret,
      propose: (proposal) => parent.notify('propose', proposal),
      siblings: {
        vacate: (hostsId, dbname) => parent.call('vacate', hostsId, dbname),
        lendKeys: (ring) => parent.call('lendKeys', ring),
      },
      limits: {
        take: (seats) => parent.call('takeSeats', seats),
        give: (keys) => parent.notify('giveSeats', keys),
      },
    },
  });

  const { registry, door } = service;
  const askPeers = registry.onForeignKey;
  registry.origin = { ...registry.origin, worker };
  registry.onForeignKey = async (key) => {
    if (!(await parent.call('cancel', key))) await askPeers?.(key);
  };
  for (const event of throttleEvents) door.throttle.apply(event);
  door.throttle.onEvent = (event) => parent.notify('throttle', event);
  return service;
}
