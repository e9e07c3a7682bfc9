// Gates and faults for signers and stores. The real part still does the work.

/** `pass()` lets everyone through, but for the first caller after each `hold()`. */
export function gate() {
  const holds = [];
  return {
    /** `reached` resolves once a caller waits. `release()` lets it go on. */
    hold() {
      let arrive, release;
      const reached = new Promise((resolve) => (arrive = resolve));
      const released = new Promise((resolve) => (release = resolve));
      holds.push(() => (arrive(), released));
      return { reached, release };
    },
    pass: async () => holds.shift()?.(),
  };
}

/**
 * A signer that counts its `calls`. `hold()` stops the next one, as for a gate. While `fault` is set, it
 * is called in place of `sign`.
 */
export function faultySigner(signer) {
  const { hold, pass } = gate();
  const faulty = {
    algorithm: signer.algorithm,
    publicKey: signer.publicKey,
    calls: 0,
    fault: undefined,
    hold,
    async sign(message) {
      faulty.calls++;
      await pass();
      return faulty.fault ? faulty.fault(message) : signer.sign(message);
    },
    close: () => signer.close(),
  };
  return faulty;
}

/**
 * A store whose methods can be replaced: while `faults[method]` is set, it is called with the real call
 * and then the arguments. `hold()` stops the next write before it happens, as for a gate.
 */
export function faultyStore(store) {
  const { hold, pass } = gate();
  const own = { faults: {}, hold };
  return new Proxy(own, {
    get(_, method) {
      if (method in own) return own[method];
      if (typeof store[method] !== 'function') return store[method];
      return async (...args) => {
        if (method === 'write') await pass();
        const real = () => store[method](...args);
        return own.faults[method] ? own.faults[method](real, ...args) : real();
      };
    },
  });
}

/** A fault that does nothing but fail. */
export const fails = (message) => () => Promise.reject(new Error(message));

/** A store fault that does the work, and then reports a failure. */
export const failsAfter = (message) => (real) => real().then(fails(message));

/** A store fault that changes every head that is read. */
export const misreads = (changes) => async (real) => {
  const rows = await real();
  return { ...rows, heads: new Map([...rows.heads].map(([key, head]) => [key, { ...head, ...changes }])) };
};
