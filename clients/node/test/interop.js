// Calls tests/support/interop.py, at the socket that is its argument, with nothing but @grpc/grpc-js.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import * as grpc from "@grpc/grpc-js";

const connect = (options) =>
  new grpc.Client(`unix:${process.argv[2]}`, grpc.credentials.createInsecure(), {
    "grpc.max_receive_message_length": -1,
    ...options,
  });
const client = connect({ "grpc.keepalive_time_ms": 20 });
const method = (name) => [`/interop.Test/${name}`, Buffer.from, (bytes) => bytes];
const metadata = new grpc.Metadata();
metadata.set("x-data-bin", Buffer.from([0xab, 0]));

const call = (name, request, options = {}, through = client) =>
  new Promise((done, fail) => {
    through.makeUnaryRequest(...method(name), request, metadata, options, (error, response) =>
      error ? fail(error) : done(response),
    );
  });

for (const size of [0, 1, 271828, 17 << 20]) {
  const request = randomBytes(size);
  assert.ok(request.equals(await call("Echo", request)));
}

const sizes = [31415, 9, 0, 58979];
const responses = await client.makeServerStreamRequest(...method("Sizes"), JSON.stringify(sizes)).toArray();
assert.deepEqual(
  responses.map(({ length }) => length),
  sizes,
);

const total = await new Promise((done, fail) => {
  const stream = client.makeClientStreamRequest(...method("Total"), (error, sum) => (error ? fail(error) : done(sum)));
  for (const size of sizes) stream.write(Buffer.alloc(size));
  stream.end();
});
assert.equal(String(total), "90403");

const pingPong = client.makeBidiStreamRequest(...method("PingPong"));
pingPong.write("ping");
assert.equal(String(await once(pingPong, "data")), "ping");
pingPong.cancel();
assert.equal((await once(pingPong, "error"))[0].code, grpc.status.CANCELLED);

const text = "a\t\ntest with BMP ☺ and non-BMP 😈, 100%";
const failure = await call("Fail", text).catch((error) => error);
assert.deepEqual([failure.details, [...failure.metadata.get("x-data-bin")[0]]], [text, [0xab, 0, 0xff]]);
await assert.rejects(call("Unknown", ""), { code: grpc.status.UNIMPLEMENTED });
await assert.rejects(call("Sleep", "100", { deadline: Date.now() + 50 }), { code: grpc.status.DEADLINE_EXCEEDED });
assert.equal(String(await call("Sleep", "0.3")), "awake");

for (const algorithm of [grpc.compressionAlgorithms.gzip, grpc.compressionAlgorithms.deflate]) {
  const compressing = connect({ "grpc.default_compression_algorithm": algorithm });
  assert.equal((await call("Echo", Buffer.alloc(500_000), {}, compressing)).length, 500_000);
  compressing.close();
}

client.close();
console.log("passed");
