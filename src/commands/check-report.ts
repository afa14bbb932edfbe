import { VERSION } from '../util/version.ts';

/** One step of `check`. The names of these fields are public: `--json` prints `ok`, `version`, and these as `steps`. */
export interface StepResult {
  /** settings, read-only, tracing, Redis, DNS, TCP, TLS, answer, credentials, lifetime or API. */
  step: string;
  outcome: 'ok' | 'warning' | 'failed';
  durationMs: number;
  account?: string;
  subsite?: string;
  /** The method and the URL, without its query. */
  call?: string;
  status?: number;
  lifetimeSeconds?: number;
  detail?: string;
  /** The vendor's own words, where a redirect leads, and the headers that tell who answered. */
  message?: string;
  location?: string;
  headers?: Record<string, string>;
  advice?: string;
  problems?: string[];
}

/** Collects the steps. For people it prints each as it ends; for programs, one document after the last. */
export class Report {
  readonly #asJson: boolean;
  readonly #isStrict: boolean;
  readonly #steps: StepResult[] = [];

  constructor(asJson: boolean, isStrict: boolean) {
    this.#isStrict = isStrict;
    this.#asJson = asJson;
  }

  /** Text for people only. */
  say(text: string): void {
    if (!this.#asJson) console.log(text);
  }

  /** `text` is the step's line for people. */
  add(result: StepResult, text = [result.step, result.detail].filter(Boolean).join(': ')): void {
    const { outcome, message, location, headers = {}, advice } = result;
    this.#steps.push({ ...result, durationMs: Number(result.durationMs.toFixed(1)) });
    this.say(`${(outcome === 'failed' ? 'FAILED' : outcome).padEnd(8)}${text}`);
    const quoted = Object.entries({ 'It says': message, 'It redirects to': location, ...headers });
    const lines = [advice, ...quoted.map(([name, value]) => value && `${name}: ${value}`)];
    for (const line of lines.filter(Boolean)) this.say(`${' '.repeat(8)}${line}`);
  }

  /** A step whose detail is its whole line for people. */
  note(step: string, outcome: StepResult['outcome'], detail: string, more?: Partial<StepResult>): void {
    this.add({ step, outcome, durationMs: 0, ...more, detail }, detail);
  }

  /** True when no step failed and, if strict, none gave a warning. */
  finish(): boolean {
    const ok = this.#steps.every(({ outcome }) => outcome === 'ok' || (outcome === 'warning' && !this.#isStrict));
    if (this.#asJson) console.log(JSON.stringify({ ok, version: VERSION, steps: this.#steps }, undefined, 2));
    return ok;
  }
}
