/** Whether Node was started with a matching option, on its command line or in NODE_OPTIONS. */
export function hasNodeOption(pattern: RegExp): boolean {
  return pattern.test([...process.execArgv, process.env.NODE_OPTIONS].join(' '));
}
