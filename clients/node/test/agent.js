// Runs each line of standard input as the body of an async function, and prints its outcome as a line of JSON.
// The tests in tests/system/node drive it, beside a Python client.
import { createInterface } from "node:readline";
import * as warmside from "../dist/index.js";

const AsyncFunction = (async () => {}).constructor;
const cache = new warmside.Client({ namespace: process.argv[2] });
const plain = (_, value) => (typeof value === "bigint" ? String(value) : value);

for await (const line of createInterface(process.stdin)) {
  const { code, given } = JSON.parse(line);
  const outcome = await new AsyncFunction("warmside", "cache", "given", code)(warmside, cache, given).then(
    (value) => ({ value }),
    (error) => ({ error: `${error.name}: ${error.message}` }),
  );
  console.log(JSON.stringify(outcome, plain));
}
cache.close();
