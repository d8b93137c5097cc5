// Finds the data of an array or a plain object that JSON would leave out.
import { InvalidArgument } from "./errors.js";

/**
 * Refuses a subclass of Array, a named property of an array, and a property whose name is a symbol.
 * Libraries attach notes, such as a request's id, as properties that are not enumerable. A value may leave those
 * behind, as a copy by `{ ...value }` does. A key may not, because they could be all that tells two keys apart.
 */
export function checkProperties(data: object, what: "key" | "value"): void {
  const isArray = Array.isArray(data);
  // Array.prototype, of any realm, is itself an array. A subclass's prototype is not.
  if (isArray && !Array.isArray(Object.getPrototypeOf(data))) {
    throw new InvalidArgument(`a ${what} is JSON data, but it holds a ${data.constructor?.name}`);
  }
  const names = Reflect.ownKeys(data);
  // An array lists its indices first, and then its length.
  for (const name of isArray ? names.slice(names.lastIndexOf("length") + 1) : names) {
    const isEnumerable = Object.prototype.propertyIsEnumerable.call(data, name);
    if (isEnumerable ? isArray || typeof name === "symbol" : what === "key" || name === "toJSON") {
      throw new InvalidArgument(`a ${what} is JSON data, which has no place for the property ${String(name)}`);
    }
  }
}
