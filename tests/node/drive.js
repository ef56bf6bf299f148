// node drive.js KV_PROTO ADDRESS: writes through Pipeline, and follows with Watch.
'use strict';

const assert = require('node:assert/strict');
const {promisify} = require('node:util');
const grpc = require('@grpc/grpc-js');
const loader = require('@grpc/proto-loader');

const [proto, address] = process.argv.slice(2);
const {Kv} = grpc.loadPackageDefinition(
    loader.loadSync(proto, {longs: Number, enums: String, defaults: true})).pangolin.v1;
const store = new Kv(address, grpc.credentials.createInsecure());
const call = (method, request) => promisify(store[method].bind(store))(request);

const put = (key, value) => ({put: {key: Buffer.from(key), value: Buffer.from(value)}});
const remove = (key) => ({remove: {key: Buffer.from(key)}});

async function pipeline(messages) {
  const stream = store.pipeline();
  for (const operations of messages) stream.write({operations});
  stream.end();
  const results = [];
  for await (const response of stream) results.push(...response.results);
  return results;
}

// Adds to `copy` until `isDone(response)` at a position, which it returns.
async function follow(request, copy, isDone) {
  const stream = store.watch({prefix: Buffer.from('n/'), ...request});
  for await (const response of stream) {
    for (const {kind, entry} of response.changes) {
      const key = entry.key.toString();
      if (kind === 'KIND_PUT') {
        copy.set(key, entry.value.toString());
      } else {
        assert.ok(copy.delete(key), `${key} was deleted twice`);
      }
    }
    if (response.position.length > 0 && await isDone(response)) {
      stream.on('error', () => {});
      stream.cancel();
      return response.position;
    }
  }
  assert.fail('the watch ended');
}

async function main() {
  // More than a window of HTTP/2, and than one response.
  const expected = new Map();
  for (let n = 0; n < 3000; ++n) expected.set(`n/${n}`, `${n}`.repeat(200));
  const puts = [...expected].map(([key, value]) => put(key, value));
  const results = await pipeline([puts.slice(0, 1000), puts.slice(1000), [put('', 'no key')]]);
  assert.equal(results.filter((result) => result.put?.version > 0).length, puts.length);
  assert.equal(results.at(-1).error.code, grpc.status.INVALID_ARGUMENT);

  const copy = new Map();
  const position = await follow({withExisting: true}, copy, (response) => response.caughtUp);
  assert.deepEqual(copy, expected);

  // The first two are missed, and the last comes while it watches.
  await pipeline([[remove('n/0'), put('n/1', 'missed')]]);
  await follow({resumeAfter: position}, copy, async (response) => {
    if (response.caughtUp) await pipeline([[put('n/live', 'seen')]]);
    return copy.has('n/live');
  });
  expected.delete('n/0');
  assert.deepEqual(copy, expected.set('n/1', 'missed').set('n/live', 'seen'));

  await assert.rejects(follow({resumeAfter: Buffer.from('nonsense')}, copy, () => true),
                       {code: grpc.status.INVALID_ARGUMENT});
  assert.equal((await call('count', {})).count, expected.size);
  assert.equal((await call('deleteRange', {all: true})).deleted, expected.size);
  await pipeline([[put('done', 'by node')]]);
  store.close();
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
