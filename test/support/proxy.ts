import type pg from 'pg';
import { stringify } from 'yaml';
import type { Server } from '../../tools/postgres/server.js';
import { BUNDLED_MAIN } from '../../tools/system/paths.js';
import { freePort, isListening, isReady, LOOPBACK } from '../../tools/system/ports.js';
import { Program } from '../../tools/system/program.js';
import type { Scratch } from '../../tools/system/scratch.js';
import { defer, scopeOpenedAt, showOnFailure, tempDir } from './cleanup.js';
import { connect } from './clients.js';
import { type Labels, parseMetrics, sumOf } from './metrics.js';
import { postgres } from './postgres.js';
import { QUICK_START } from './programs.js';

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- YAML and JSON of any shape
type Tree = Record<string, any>;

export interface ProxyOptions {
  /** What `databases` and `auth.query` default to. The default is the shared server. */
  readonly server?: Server;
  /** Written beside the configuration file, by name. */
  readonly files?: Record<string, string>;
  readonly env?: NodeJS.ProcessEnv;
  /** The heap is capped for every test. `--max-old-space-size` here replaces the cap. */
  readonly nodeArgs?: readonly string[];
  /** Its limit on open files. */
  readonly descriptors?: number;
  /** The main.js of another build. */
  readonly main?: string;
}

const CONFIG_FILE = 'scrampool.yaml';
const HEAP_CAP = '--max-old-space-size=256';

/**
 * Runs the built proxy on free ports. `config` has the YAML's shape, and a null removes a key.
 * Without `databases`, "*" leads to the server; without `auth.query`, its lookup user is used.
 */
export async function startProxy(config: Tree = {}, options: ProxyOptions = {}) {
  const server = options.server ?? postgres;
  const usesLookup = config.auth?.query !== null && config.auth?.query?.user === undefined;
  if (usesLookup) await server.installLookup();
  const defaults = {
    listen: { host: LOOPBACK, port: await freePort() },
    http: { host: LOOPBACK, port: await freePort() },
    ...(usesLookup && { auth: { query: server.lookup } }),
    ...(!config.databases && { databases: { '*': { host: server.host, port: server.port } } }),
  };
  const dir = tempDir();
  for (const [name, content] of Object.entries(options.files ?? {})) dir.write(name, content);
  const proxy = new RunningProxy(dir, merge(defaults, config), options);
  await proxy.until(() => proxy.isReady());
  return proxy;
}

export class RunningProxy extends Program {
  readonly host = LOOPBACK;
  readonly port: number;
  readonly httpPort: number | undefined;
  readonly configFile: string;

  constructor(
    readonly dir: Scratch,
    public config: Tree,
    { env, nodeArgs = [], main = BUNDLED_MAIN, descriptors }: ProxyOptions,
  ) {
    const file = dir.write(CONFIG_FILE, stringify(config));
    const limit = descriptors ? ['sh', '-c', `ulimit -n ${descriptors} && exec "$@"`, 'sh'] : [];
    const [command, ...args] = [...limit, process.execPath, HEAP_CAP, ...nodeArgs];
    super(command!, [...args, main, 'run', '--config', file], {
      env: { ...QUICK_START, ...env },
      input: '',
    });
    this.configFile = file;
    this.port = config.listen.port;
    this.httpPort = config.http?.port;
    defer(() => this.stop());
    showOnFailure('scrampool', () => this.output);
  }

  /** Every JSON line so far. */
  get logs(): Tree[] {
    const lines = [this.stdout, this.stderr].flatMap((text) => text.split('\n').slice(0, -1));
    return lines.filter((line) => line.startsWith('{')).map((line) => JSON.parse(line));
  }

  /**
   * Waits for a line whose JSON matches, among those after the first `skip`. Without `skip`, only the
   * current test's lines count, so that an earlier test's cannot satisfy it.
   */
  async waitForLog(pattern: RegExp | string, skip?: number) {
    const since = skip === undefined ? scopeOpenedAt() : '';
    const matches = (text: string) =>
      typeof pattern === 'string' ? text.includes(pattern) : pattern.test(text);
    const find = () =>
      this.logs.slice(skip).find((line) => line.time >= since && matches(JSON.stringify(line)));
    await this.until(find, `a log line with ${pattern}`);
    return find()!;
  }

  connect(login: pg.ClientConfig) {
    return connect(this, login);
  }

  async get(path: string) {
    const response = await fetch(`http://${this.host}:${this.httpPort}${path}`);
    return { status: response.status, body: await response.text() };
  }

  async metrics() {
    return parseMetrics((await this.get('/metrics')).body);
  }

  /** The sum over the samples that have these labels, or 0. A name that is no metric's is an error. */
  async metric(name: string, labels?: Labels) {
    const { body } = await this.get('/metrics');
    const families = [name, name.replace(/_(bucket|count|sum)$/, '')];
    if (!families.some((family) => body.includes(`# TYPE ${family} `))) {
      throw new Error(`the proxy has no metric ${name}`);
    }
    return sumOf(parseMetrics(body), name, labels);
  }

  /** Merges the change into the file, without telling the proxy. */
  writeConfig(change: Tree) {
    this.config = merge(this.config, change);
    this.dir.write(CONFIG_FILE, stringify(this.config));
  }

  /** Changes the file, sends SIGHUP, and returns the log line that reports the reload. */
  reload(change: Tree = {}) {
    this.writeConfig(change);
    const seen = this.logs.length;
    this.signal('SIGHUP');
    return this.waitForLog(/"msg":"[^"]*(reloaded|reload failed)/i, seen);
  }

  isReady() {
    return this.httpPort === undefined ? isListening(this.port) : isReady(this.httpPort);
  }
}

function merge(base: Tree, change: Tree): Tree {
  const merged = { ...base };
  for (const [key, value] of Object.entries(change)) {
    if (value === null) delete merged[key];
    else if (isTree(value)) merged[key] = merge(isTree(base[key]) ? base[key] : {}, value);
    else if (value !== undefined) merged[key] = value;
  }
  return merged;
}

function isTree(value: unknown): value is Tree {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}
