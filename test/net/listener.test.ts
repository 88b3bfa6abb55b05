import { existsSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { expect, test } from 'vitest';
import { linkAddressesOf } from '../../src/net/addresses.js';
import { listen, type ListenSettings } from '../../src/net/listener.js';
import {
  defer,
  freePort,
  isListening,
  ROOT,
  run,
  start as startProgram,
  tempDir,
  waitFor,
  Wire,
} from '../support/index.js';

const DEFAULTS = {
  host: ['127.0.0.1'],
  port: 0,
  backlog: 16,
  reuse_port: false,
  unix_socket_mode: 0o777,
  tcp_keepalive: 60_000,
};

/** Tells each client its own address. */
async function start(settings: Partial<ListenSettings>) {
  const listener = await listen(
    { ...DEFAULTS, ...settings },
    (socket) => socket.on('error', () => {}).end(linkAddressesOf(socket).address.padEnd(9)),
    pino({ enabled: false }),
  );
  defer(() => listener.close());
  return { ...listener, port: listener.addresses[0]!.port };
}

async function seenAs(host: string, port: number) {
  return (await (await Wire.open({ host, port })).readBytes(9)).toString().trim();
}

test('listens on a name, an address and a unix socket, under one port', async () => {
  const dir = tempDir().path;
  const host = ['localhost', '127.0.0.1'];
  const listener = await start({ host, unix_socket_dir: dir, unix_socket_mode: 0o660 });
  const { port } = listener;
  const path = join(dir, `.s.PGSQL.${port}`);
  expect(await seenAs('127.0.0.1', port)).toBe('127.0.0.1');
  expect(await seenAs(dir, port)).toBe('unix');
  expect(statSync(path).mode & 0o777).toBe(0o660);
  listener.close();
  expect(existsSync(path)).toBe(false);
});

test('"*" covers the other addresses in its list', async () => {
  const { port, addresses } = await start({ host: ['127.0.0.1', '*'] });
  expect(addresses[0]).toEqual({ address: '0.0.0.0', port });
  expect(await seenAs('127.0.0.1', port)).toBe('127.0.0.1');
});

test('names an address that is taken', async () => {
  const { port } = await start({});
  await expect(start({ port })).rejects.toThrow(
    `cannot listen on 127.0.0.1:${port}: address already in use`,
  );
});

test('replaces the socket of a killed process, but not a live one', async () => {
  const settings = { host: [], port: 6432, unix_socket_dir: tempDir().path };
  const path = join(settings.unix_socket_dir, '.s.PGSQL.6432');
  const script = `net.createServer().listen(process.argv[1], () => process.kill(process.pid, 9))`;
  await run(process.execPath, ['-e', script, path]);
  expect(statSync(path).isSocket()).toBe(true);
  await start(settings);
  await expect(start(settings)).rejects.toThrow(/EADDRINUSE/);
  expect(await seenAs(settings.unix_socket_dir, 6432)).toBe('unix');
});

test('leaves a file that is no socket, and then listens nowhere', async () => {
  const [dir, port] = [tempDir(), await freePort()];
  const file = dir.write(`.s.PGSQL.${port}`, 'mine');
  await expect(start({ port, unix_socket_dir: dir.path })).rejects.toThrow(file);
  expect(readFileSync(file, 'utf8')).toBe('mine');
  expect(await isListening(port)).toBe(false);
});

test('refuses a socket path that the kernel would cut short', async () => {
  const unix_socket_dir = join(tempDir().path, 'x'.repeat(100));
  await expect(start({ unix_socket_dir })).rejects.toThrow(/longer than/);
});

test('sheds connections while out of descriptors, and then serves again', async () => {
  const address = { host: '127.0.0.1', port: await freePort() };
  const script = `
    const { listen } = await import(process.argv[1]);
    const greet = (socket) => socket.on('error', () => {}).resume().write('!');
    await listen(JSON.parse(process.argv[2]), greet, console);
    console.log('ready');`;
  const module = join(ROOT, 'dist/net/listener.js');
  const settings = JSON.stringify({ ...DEFAULTS, port: address.port });
  const node = [process.execPath, '--input-type=module', '-e', script, module, settings];
  const program = startProgram('sh', ['-c', 'ulimit -n 64 && exec "$@"', 'sh', ...node]);
  await program.until(() => program.stdout.includes('ready'));
  const wires: Wire[] = [];
  const isServed = async () => {
    wires.push(await Wire.open(address));
    return wires
      .at(-1)!
      .readBytes(1)
      .then(Boolean, () => false);
  };
  while (await isServed()) expect(wires.length).toBeLessThan(64);
  for (const wire of wires) wire.destroy();
  await waitFor(isServed);
});
