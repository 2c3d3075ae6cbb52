import { z } from 'zod';
import { DESCRIPTIONS } from './descriptions.js';
import { jsonForms, type JsonForm } from './fields.js';
import { configSchema } from './schema.js';

type Node = z.core.JSONSchema.JSONSchema;

const childrenOf = ({ anyOf = [], items, additionalProperties }: Node) =>
  [...anyOf, items, additionalProperties].filter((child) => typeof child === 'object') as Node[];

function describe(node: Node, prefix: string): void {
  for (const child of childrenOf(node)) describe(child, prefix);
  for (const [key, property] of Object.entries(node.properties ?? {}) as [string, Node][]) {
    describe(property, `${prefix}${key}.`);
    const { default: preset, ...form } = property;
    const forms = Object.keys(form).join() === 'anyOf' ? (form.anyOf ?? []) : [form];
    // A key with no value goes back to its default.
    const nullable = { anyOf: [...forms.filter(({ type }) => type !== 'null'), { type: 'null' as const }] };
    (node.properties ?? {})[key] = {
      description: DESCRIPTIONS[prefix + key],
      default: preset,
      ...(node.required?.includes(key) ? form : nullable),
    };
  }
}

/** The default as one would write it. zod knows it only as it is after parsing. */
function writtenDefault(schema: z.core.$ZodDefault): unknown {
  const { innerType, defaultValue } = schema._zod.def;
  const write = jsonForms.get(innerType)?.write;
  return write ? write(defaultValue as never) : defaultValue;
}

/** For editors. It knows the form of each value; the agent also checks ranges, paths and how keys combine. */
export function configJsonSchema(): Node {
  const generated = z.toJSONSchema(configSchema, {
    target: 'draft-7',
    io: 'input',
    unrepresentable: 'any',
    override({ zodSchema, jsonSchema }) {
      const form: JsonForm | undefined = jsonForms.get(zodSchema);
      if (form?.wrap) {
        const own = { ...jsonSchema };
        for (const key of Object.keys(own)) Reflect.deleteProperty(jsonSchema, key);
        Object.assign(jsonSchema, form.wrap(own));
      } else Object.assign(jsonSchema, form?.schema);
      if (zodSchema instanceof z.core.$ZodDefault) jsonSchema.default = writtenDefault(zodSchema);
    },
  });
  // Each field is used in several places, and is described in each by itself.
  const schema = JSON.parse(JSON.stringify(generated)) as Node;
  // Flags and variables can give what a file leaves out.
  delete schema.required;
  describe(schema, '');
  const $schema = {
    description: 'Where an editor finds this schema. The agent ignores it.',
    type: 'string' as const,
  };
  return {
    $schema: schema.$schema,
    title: 'deploysync config',
    ...schema,
    properties: { $schema, ...schema.properties },
  };
}
