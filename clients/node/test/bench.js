// For `make bench`: times hits beside ioredis, and concurrent reads from Redis. It prints the samples as JSON.
// Usage: bench.js RUN_DIR NAMESPACE REDIS_URL SERVER
import assert from "node:assert/strict";
import { promisify } from "node:util";
import * as grpc from "@grpc/grpc-js";
import { Redis } from "ioredis";
import { SetManyRequest, ValueServiceClient } from "../dist/generated/warmside/v1/values.js";
import { Client } from "../dist/index.js";

const [address, namespace, url, server] = process.argv.slice(2);
const COLD = `${namespace}-cold`;
const KEYS = Array.from({ length: 1000 }, (_, number) => `key:${number}`);
const [cache, redis] = [new Client({ address, namespace }), new Redis(url)];
const expected = new Map((await redis.mgetBuffer(KEYS)).map((value, at) => [KEYS[at], value]));
const results = { microseconds: {}, rates: {} };

async function timeEach(read, count) {
  const samples = [];
  for (let at = 0; at < count; at++) {
    const [key, start] = [KEYS[at % KEYS.length], performance.now()];
    const value = await read(key);
    samples.push(1000 * (performance.now() - start));
    assert.ok(value.equals(expected.get(key)));
  }
  return samples;
}

async function rateOf(read, count, concurrency) {
  let next = 0;
  async function reader() {
    while (next < count) {
      const key = KEYS[next++ % KEYS.length];
      assert.ok((await read(key)).equals(expected.get(key)));
    }
  }
  const start = performance.now();
  await Promise.all(Array.from({ length: concurrency }, reader));
  return (1000 * count) / (performance.now() - start);
}

/** The first round only warms up. */
async function inTurns(table, rounds, works) {
  for (let round = -1; round < rounds; round++) {
    for (const [name, work] of Object.entries(works)) {
      const measured = await work();
      if (round >= 0) table[name] = (table[name] ?? []).concat(measured);
    }
  }
}

const [hit, get] = [(key) => cache.get(key), (key) => redis.getBuffer(key)];
await inTurns(results.microseconds, 30, { hit: () => timeEach(hit, 3000), redis: () => timeEach(get, 300) });
await inTurns(results.rates, 5, { hits: () => rateOf(hit, 30_000, 1), redis: () => rateOf(get, 3000, 1) });

/** Replaces every key through the server, so that each read has to go to Redis. */
function readsFromRedis(read) {
  const items = KEYS.map((key) => ({ key, value: { data: expected.get(key) } }));
  const request = SetManyRequest.create({ namespace: COLD, items });
  const { connection } = new Client({ address: server });
  return async () => {
    await connection.call(ValueServiceClient.service.setMany, request);
    return rateOf(read, KEYS.length, 64);
  };
}

function byStub(socket) {
  const stub = new ValueServiceClient(`unix:${socket}`, grpc.credentials.createInsecure());
  const get = promisify(stub.get.bind(stub));
  return async (key) => (await get({ namespace: COLD, key }, { deadline: Date.now() + 10_000 })).entry.value.data;
}

const cold = new Client({ address, namespace: COLD });
await inTurns(results.rates, 9, {
  pipeline: readsFromRedis((key) => cold.get(key)),
  calls: readsFromRedis(byStub(`${address}/fast.sock`)),
});
console.log(JSON.stringify(results));
redis.disconnect();
