import fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatAddress, isNetwork, splitAddress } from '../../src/config/address.js';
import { ConfigError } from '../../src/config/error.js';
import { configFromUpstream } from '../../src/config/upstream.js';
import { contains, parseAddress, parseNetwork } from '../../src/net/addresses.js';
import { connect, fuzz, postgres } from '../support/index.js';

const direct = await connect(postgres, await postgres.createLogin());

/** Of few distinct parts, so that two of them often share a prefix. */
const v4 = fc.array(fc.constantFrom(0, 10, 128, 255), { minLength: 4, maxLength: 4 });
const groups = (maxLength: number) =>
  fc.array(fc.constantFrom('0', '1', '0db8', 'FFFF'), { maxLength }).map((all) => all.join(':'));
const dotted = v4.map((parts) => parts.join('.'));
const ip = fc.oneof(
  dotted,
  fc.tuple(groups(3), groups(4)).map((halves) => halves.join('::')),
  dotted.map((text) => `::ffff:${text}`),
  fc.ipV6(),
);
const textOf = (...pieces: string[]) => fc.string({ unit: fc.constantFrom(...pieces) });

test('a network holds the addresses that PostgreSQL says it does', async () => {
  const network = fc
    .tuple(ip, fc.nat(128))
    .map(([text, bits]) => `${text}/${text.includes(':') ? bits : bits % 33}`);
  const property = fc.asyncProperty(fc.oneof(network, ip), ip, async (outer, inner) => {
    const { rows } = await direct.query('SELECT $1::inet >>= $2::inet AS holds', [outer, inner]);
    expect(contains(parseNetwork(outer)!, parseAddress(inner)!)).toBe(rows[0].holds);
  });
  await fc.assert(property, fuzz(300));
});

test('the configuration accepts just the networks that can be used', () => {
  const text = fc.tuple(
    fc.oneof(ip, textOf(':', '::', '1', '.', '1.2.3.4')),
    textOf('/', '/3', '2', '9', '%', '%a', ':'),
  );
  const property = fc.property(text, (parts) => {
    expect(isNetwork(parts.join(''))).toBe(parseNetwork(parts.join('')) !== undefined);
  });
  fc.assert(property, fuzz(500));
});

test('a host and its port are read as they were written', () => {
  const address = fc.record(
    { host: fc.oneof(ip, fc.domain()), port: fc.integer({ min: 1, max: 65_535 }) },
    { noNullPrototype: true },
  );
  const property = fc.property(address, (written) => {
    expect(splitAddress(formatAddress(written))).toEqual(written);
  });
  fc.assert(property, fuzz());
});

test('any URL gives a configuration, or an error without its password', () => {
  const rest = textOf(...'@:/?&=,[]%# \n', 'h', '::1', '5432', '%2F', '%00', 'sslmode=', 'host=');
  const property = fc.property(textOf(...'@:/?%#'), rest, (odd, tail) => {
    try {
      configFromUpstream({ upstream: `postgres://lookup:hunter2${odd}hunter2@${tail}` });
    } catch (error) {
      expect(error).toBeInstanceOf(ConfigError);
      expect(String(error)).not.toContain('hunter2');
    }
  });
  fc.assert(property, fuzz(300));
});
