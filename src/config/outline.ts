import { z } from 'zod';
import { configSchema } from './schema/root.js';

/** The schema as a plain tree, for the code that walks it: the reader, the console, the reference. */
export type Outline = Facts & Form;

export type ValueOutline = Extract<Outline, { kind: 'value' }>;

interface Facts {
  readonly schema: z.ZodType;
  readonly description: string;
  readonly required: boolean;
  /** As a file would spell it. */
  readonly default: unknown;
}

type Form =
  | { readonly kind: 'section'; readonly keys: ReadonlyMap<string, Outline> }
  | { readonly kind: 'entries'; readonly each: Outline }
  | { readonly kind: 'value'; readonly type: string; readonly json: object };

function outlineOf(schema: z.ZodType): Outline {
  const wrapped = schema instanceof z.ZodOptional || schema instanceof z.ZodPrefault;
  return {
    schema,
    description: schema.description ?? '',
    required: !wrapped,
    default: schema instanceof z.ZodPrefault ? schema.def.defaultValue : undefined,
    ...formOf(wrapped ? (schema.unwrap() as z.ZodType) : schema),
  };
}

function formOf(schema: z.ZodType): Form {
  if (schema instanceof z.ZodUnion) return formOf(schema.options[0] as z.ZodType);
  if (schema instanceof z.ZodRecord) {
    return { kind: 'entries', each: outlineOf(schema.valueType as z.ZodType) };
  }
  if (schema instanceof z.ZodObject) {
    const keys = Object.entries<z.ZodType>(schema.shape);
    return { kind: 'section', keys: new Map(keys.map(([key, each]) => [key, outlineOf(each)])) };
  }
  const { title = '', ...json } = schema.meta() ?? {};
  return { kind: 'value', type: title, json: { ...json, description: undefined } };
}

export const OUTLINE: Outline = outlineOf(configSchema);

export function childOf(outline: Outline | undefined, key: string | number): Outline | undefined {
  if (outline?.kind === 'section') return outline.keys.get(String(key));
  return outline?.kind === 'entries' ? outline.each : undefined;
}

export function outlineAt(key: readonly (string | number)[]): Outline | undefined {
  return key.reduce(childOf, OUTLINE);
}

/** Every value below a section, leaving out named entries such as databases. */
export function valuesUnder(outline: Outline, key: string[] = []): [string[], Outline][] {
  if (outline.kind === 'value') return [[key, outline]];
  if (outline.kind === 'entries') return [];
  return [...outline.keys].flatMap(([name, child]) => valuesUnder(child, [...key, name]));
}
