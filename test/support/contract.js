import Ajv from 'ajv/dist/2020.js';
import { expect } from 'vitest';

const JSON_TYPE = 'application/json';
const ISO_TIME = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z$/;

export const operationsIn = ({ paths }) =>
  Object.entries(paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, operation]) => ({
      ...operation,
      path,
      method: method.toUpperCase(),
    })),
  );

/** A client that knows only what an OpenAPI document says, and holds every response to it. */
export class Contract {
  /** The ids of the operations that have succeeded. */
  exercised = new Set();

  constructor(document) {
    this.operations = operationsIn(document);
    this.ajv = new Ajv({
      strict: true,
      allowUnionTypes: true,
      allErrors: true,
      formats: { 'date-time': ISO_TIME },
    });
    for (const [name, schema] of Object.entries(document.components.schemas))
      this.ajv.addSchema(this.#local(schema), name);
  }

  #local = (schema) => JSON.parse(JSON.stringify(schema).replaceAll('"#/components/schemas/', '"'));

  faultsIn(schema, value) {
    const validate = this.ajv.compile(this.#local(schema));
    return validate(value) ? [] : validate.errors;
  }

  /** Resolves to the JSON of an answer, which must have this status. `valid: false` sends what the document forbids. */
  async call(node, id, status, { json, body = JSON.stringify(json), headers, valid = true, ...given } = {}) {
    const operation = this.operations.find(({ operationId }) => operationId === id);
    const { method, parameters, requestBody, responses, security } = operation;
    let { path } = operation;
    const query = new globalThis.URLSearchParams();
    for (const [name, value] of Object.entries(given)) {
      const parameter = parameters.find((each) => each.name === name);
      if (valid) expect(this.faultsIn(parameter.schema, value), `${id}: ${name}`).toEqual([]);
      if (parameter?.in === 'path') path = path.replace(`{${name}}`, encodeURIComponent(value));
      else query.append(name, value);
    }
    if (valid && json) expect(this.faultsIn(requestBody.content[JSON_TYPE].schema, json), id).toEqual([]);
    // The token goes only where the document asks for it.
    headers ??= security.length > 0 ? { Authorization: `Bearer ${node.cluster.token}` } : {};
    const response = await node.request(`${path}?${query}`, {
      method,
      body,
      headers: { ...headers, Connection: 'close' },
    });

    const type = response.headers.get('content-type').split(';')[0];
    const answer = type === JSON_TYPE ? await response.json() : await response.body.cancel();
    const context = `${id}: ${JSON.stringify(answer)?.slice(0, 2000)}`;
    expect(response.status, context).toBe(status);
    expect(Object.keys(responses[status]?.content ?? {}), `${status} of ${context}`).toContain(type);
    if (type === JSON_TYPE)
      expect(this.faultsIn(responses[status].content[type].schema, answer), context).toEqual([]);
    const ownHeaders = [...response.headers.keys()].filter((name) => name.startsWith('deploysync-'));
    const declared = Object.keys(responses[status].headers ?? {}).map((name) => name.toLowerCase());
    expect(declared).toEqual(expect.arrayContaining(ownHeaders));
    if (response.ok) this.exercised.add(id);
    return answer;
  }
}
