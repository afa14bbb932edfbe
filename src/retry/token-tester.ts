import type { Token } from '../token/token.ts';
import type { Clock } from '../util/clock.ts';
import { isServed, type Outcome, type ResponseOutcome } from './outcome.ts';

/** A path that keeps failing is checked again after half the time that it has been doing so, within these bounds. */
const CHECK_GAP = { shortest: 500, longest: 60_000 };
/** Trouble at the vendor that is shorter than this must not make the path count as useless. */
const GRACE_PERIOD = 6000;

export interface TesterOptions {
  /** Undefined when LI_TEST_PATH is off. In the queue, it stands where a request of that arrival would. */
  call: ((token: Token, arrivedAt: number) => Promise<Outcome>) | undefined;
  clock: Clock;
  onOutcome(outcome: Outcome): void;
  onUselessPath(): void;
}

type Test = { token: Token; outcome: Outcome; endedAt: number };

/** A path is `doubted`, and later `useless`, when it has failed each check although the app's requests were served. */
type Path = { state: 'untried' | 'works' } | { state: 'doubted' | 'useless'; since: number; checkAt: number };

/** Only a success counts. A server may give a 404 or a redirect without looking at the token. */
export const isGood = (outcome: Outcome): boolean => isServed(outcome) && outcome.status < 300;

/** Decides when one subsite makes a test call: a GET of LI_TEST_PATH, which should always work. It also checks that it does. */
export class TokenTester {
  last: Test | undefined;

  readonly #options: TesterOptions;
  #inFlight: Promise<Test> | undefined;
  #path: Path = { state: 'untried' };

  constructor(options: TesterOptions) {
    this.#options = options;
  }

  get isUsable(): boolean {
    return this.#options.call !== undefined && this.#path.state !== 'useless';
  }

  /** Joins the call in flight if there is one, so the result may be about another token or an earlier moment. */
  test(token: Token, arrivedAt: number, isCheck = false): Promise<Test> {
    this.#inFlight ??= this.#call(token, arrivedAt, isCheck);
    return this.#inFlight;
  }

  /**
   * A request was served. If the last test call failed, the path itself may be at fault, and this is the moment to
   * see. Waiting for the next refusal would not do: by then, the token may really be dead again.
   */
  checkPath({ token, sentAt }: ResponseOutcome): void {
    if (!this.last || isGood(this.last.outcome) || this.last.outcome.kind === 'no permit') return;
    const checkAt = 'checkAt' in this.#path ? this.#path.checkAt : 0;
    if (sentAt >= Math.max(this.last.endedAt, checkAt)) void this.test(token, sentAt, true);
  }

  async #call(token: Token, arrivedAt: number, isCheck: boolean): Promise<Test> {
    const { call, clock, onOutcome, onUselessPath } = this.#options;
    const outcome = (await call?.(token, arrivedAt)) ?? { kind: 'abandoned' };
    const wasUsable = this.isUsable;
    this.#inFlight = undefined;
    this.last = { token, outcome, endedAt: clock.now() };
    this.#path = pathAfter(this.#path, this.last, isCheck);
    if (wasUsable && !this.isUsable) onUselessPath();
    onOutcome(outcome);
    return this.last;
  }
}

function pathAfter(path: Path, { outcome, endedAt }: Test, isCheck: boolean): Path {
  if (isGood(outcome)) return { state: 'works' };
  if (!isCheck || ['abandoned', 'no token', 'no permit'].includes(outcome.kind)) return path;
  const since = 'since' in path ? path.since : endedAt;
  const checkAt = endedAt + Math.min((endedAt - since) / 2 + CHECK_GAP.shortest, CHECK_GAP.longest);
  // A redirect, or a status such as 401, 403 or 404, is about the path. The others may be a passing fault.
  const isPlainlyWrong = path.state === 'untried' && 'status' in outcome && outcome.status < 408;
  const isUseless = path.state === 'useless' || isPlainlyWrong || endedAt - since >= GRACE_PERIOD;
  return { state: isUseless ? 'useless' : 'doubted', since, checkAt };
}
