// Makes calls of `tlog-cosigner/verify` that are written as JSON, with the same code on Node and in a page.

export const toJson = (data) =>
  JSON.stringify(data, function (key, value) {
    if (this[key] instanceof Uint8Array) return { $bytes: btoa(this[key].reduce(appendOctet, '')) };
    return typeof value === 'bigint' ? { $bigint: `${value}` } : value;
  });

const appendOctet = (text, octet) => text + String.fromCharCode(octet);

/**
 * A call is a function's name and its arguments. Among those, `{ $keys }` and `{ $policy }` stand for a policy,
 * and `{ $nodeAt }` for a tree. Each outcome is a `value`, or an error's `name`, `code` and `message`.
 */
export function outcomesOf(library, calls) {
  function revive(_, value) {
    if (value?.$bytes !== undefined) return Uint8Array.from(atob(value.$bytes), (c) => c.charCodeAt(0));
    if (value?.$bigint) return BigInt(value.$bigint);
    if (value?.$keys) return library.Policy.ofKeys(value.$keys);
    if (value?.$policy) return library.Policy.parse(value.$policy);
    if (value?.$nodeAt)
      return (level, index) => library.leafHash(Uint8Array.of(Number(level), Number(index)));
    return value;
  }
  return calls.map((call) => {
    try {
      const [name, ...args] = JSON.parse(call, revive);
      return toJson({ value: library[name](...args) });
    } catch ({ name, code, message, quorum }) {
      return toJson({ name, code, message, quorum });
    }
  });
}
