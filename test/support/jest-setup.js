import { cleanUp } from './cleanup.js';

afterEach(cleanUp);

expect.extend({
  /** Unlike a comparison of the bare number, this shows the name and the whole object when it fails. */
  toHaveAtMost(object, name, most) {
    const message = () => `${name} is ${object[name]}, and may be ${most} at most, in ${this.utils.stringify(object)}`;
    return { pass: object[name] <= most, message };
  },
});
