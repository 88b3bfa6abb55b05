// A worker process. `runWorker` serves the connections that the parent passes on, answers the
// parent's calls, and exits when the parent has gone.

import type { WorkerInit, ParentCalls, WorkerCalls } from '../cluster/calls.js';
import { Channel, type Port } from '../cluster/channel.js';
import { receiveConnections } from '../cluster/distributor.js';
import { RemoteBudget } from '../cluster/allocations.js';
import { settleEntries } from '../config/resolve.js';
import { watchDescriptors } from '../observe/process.js';
import { Logging } from '../observe/logger.js';
import { forSiblings } from '../relay/sibling-values.js';
import { ProxyService } from './proxy.js';
import { reportCrashes } from './run.js';

export function runWorker(): void {
  if (!process.connected) process.exit();
  process.on('disconnect', () => process.exit());
  // Calls that follow `start` wait for it, in their order.
  let started: Promise<ProxyService>;
  let running: ProxyService | undefined;
  const calls: WorkerCalls = {
    start: async (init) => void (running = await (started = start(init, parent, budget))),
    ping: () => ({ lockedOut: running?.lockedOut ?? false }),
    follow: async (result) => (await started).hosts.follow(result),
    allot: (account, allotment) => budget.allot(account, allotment),
    cancel: async (key) => (await started).registry.cancelHere(key),
    signal: async (selection, action) => (await started).signals.sendHere(selection, action),
    answerPeer: async (key) => (await started).signals.answerPeerHere(key),
    throttle: async (event) => void (await started).acceptor.throttle.apply(event),
    hosts: async () => (await started).hosts.snapshot(),
    vacate: async (hostsId, dbname) => (await started).pools.vacate(hostsId, dbname),
    noteRoleChange: async (hostsId) => (await started).credentials.noteRoleChange(hostsId),
    noteDefinition: async (hostsId, dbname) =>
      (await started).pools.catalogs.invalidate(hostsId, dbname),
    disconnectOutdated: async (database, user) =>
      (await started).pools.disconnectOutdated(database, user),
    startupValues: async (ring, key) => forSiblings((await started).pools.scopes(ring), key),
    lendKey: async (ring) => (await started).pools.lendKey(ring),
    adoptLearned: async (learned) => (await started).credentials.adoptLearned(learned),
    // Workers that start together ask each other, so this must not wait for the start.
    learnedRoles: () => running?.credentials.learnedRoles() ?? [],
    snapshot: async () => (await started).snapshot(),
    list: async (kind) => (await started).list(kind),
    carryOut: async (order) => (await started).carryOut(order),
    prepare: async (config) => (await started).prepare(config),
    abandon: async () => (await started).abandon(),
    drain: async (mode, handsOver) => (await started).drain(mode, handsOver),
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
  const parent = new Channel<ParentCalls>(process as Port, calls);
  const budget = new RemoteBudget(parent);
  receiveConnections((socket) => running!.acceptor.accept(socket));
  parent.notify('hello');
}

async function start(
  { worker, config, logFormat, startSecret, pauses, blocked, throttleEvents }: WorkerInit,
  parent: Channel<ParentCalls>,
  budget: RemoteBudget,
): Promise<ProxyService> {
  const logging = await Logging.open({ ...config.log, format: logFormat });
  reportCrashes(logging);
  watchDescriptors(logging.log);
  await settleEntries(config);
  const service = new ProxyService({
    config,
    logging,
    execute: (command, caller) => parent.call('execute', command, caller),
    shared: {
      budget,
      pauses,
      startSecret,
      shareLearned: (learned) => parent.call('shareLearned', learned),
      askSiblings: (ring, key) => parent.call('startupValues', ring, key),
      propose: (proposal) => parent.notify('propose', proposal),
      signalSiblings: {
        signal: (selection, action) => parent.call('signal', selection, action),
        answerPeer: (key) => parent.call('answerPeer', key),
      },
      siblings: {
        vacate: (hostsId, dbname) => parent.call('vacate', hostsId, dbname),
        noteRoleChange: (hostsId) => parent.call('noteRoleChange', hostsId),
        noteDefinition: (hostsId, dbname) => parent.call('noteDefinition', hostsId, dbname),
        disconnectOutdated: (database, user) => parent.notify('disconnectOutdated', database, user),
        noteStandbys: (hostKey, synchronous) => parent.notify('noteStandbys', hostKey, synchronous),
        lendKeys: (ring) => parent.call('lendKeys', ring),
      },
      limits: {
        take: (slots) => parent.call('takeClientSlots', slots),
        give: (keys) => parent.notify('releaseClientSlots', keys),
      },
    },
  });

  const { registry, acceptor } = service;
  registry.setOrigin({ worker });
  registry.forwardCancels((key) => parent.call('cancel', key));
  for (const query of blocked) service.ledger.blocked.add(query);
  for (const event of throttleEvents) acceptor.throttle.apply(event);
  acceptor.throttle.shareWith((event) => parent.notify('throttle', event));
  for (const learned of await parent.call('learnedRoles'))
    service.credentials.adoptLearned(learned);
  return service;
}
