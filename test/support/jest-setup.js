import { cleanUp } from './cleanup.js';

afterEach(cleanUp);

expect.extend({
  /** Unlike a comparison of the bare number, this shows the name and the whole object when it fails. */
  toHaveAtMost(object, name, most) {
    const message = () => `${name} is ${object[name]}, and may be ${most} at most, in ${this.utils.stringify(object)}`;
    return { pass: object[name] <= most, message };
  },
  /** Jest's own comparison takes seconds for a large buffer, and prints all of it. */
  toHaveBytes(received, expected) {
    const firstWrong = () => expected.findIndex((byte, index) => byte !== received[index]);
    const message = () =>
      `Got ${received.length} bytes of ${expected.length}. The first wrong one is at ${firstWrong()}.`;
    return { pass: received.equals(expected), message };
  },
});
