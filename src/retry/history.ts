/** The labels of li_proxy_replays_total, li_proxy_retries_total and li_proxy_requests_given_up_total. */
export const REPLAY_REASONS = ['unauthorized', 'stale_connection', 'rate_limited'] as const;
export const RETRY_REASONS = [
  'connect',
  'reset',
  'unavailable',
  'throttled',
  'refused',
  'previous_token',
  'no_token',
] as const;
export const GIVE_UP_REASONS = ['window', 'budget', 'lasting'] as const;
export type Reason = (typeof REPLAY_REASONS | typeof RETRY_REASONS)[number];
export type GiveUpReason = (typeof GIVE_UP_REASONS)[number];

/** What a request can do after its first attempt. All but the first are waits. */
export type Act =
  | 'send'
  | 'back off'
  /** The login in flight, or a new one if the token has simply run out. */
  | 'fetch token'
  /** A newer token that costs the vendor no call: one that is on its way, or another replica's. */
  | 'await newer token'
  | 'test call'
  /** A login for a token in place of the refused one. */
  | 'renew'
  /** The token manager's own next try, while logins fail. */
  | 'await login'
  /** A login ahead of its schedule, as the window closes. */
  | 'last login';

export interface Step {
  act: Act;
  /** Why it is sent, or will be after the back-off. */
  reason?: Reason;
  /** A retry is bound to the window and the retry budget. */
  isRetry?: true;
  /** The longest that a wait lasts. */
  limit?: number;
  /** How long a send queues at least. */
  delay?: number;
}

/** The steps that one request has taken since its first attempt. */
export class RetryHistory {
  readonly steps: Step[] = [];

  count(...acts: Act[]): number {
    return this.steps.filter(({ act }) => acts.includes(act)).length;
  }

  sendsFor(reason: Reason): number {
    return this.steps.filter((step) => step.act === 'send' && step.reason === reason).length;
  }

  /** Whether it has done any of these since it was last sent. */
  hasJustDone(...acts: Act[]): boolean {
    const last = this.steps.findLast(({ act }) => act === 'send' || acts.includes(act));
    return last !== undefined && last.act !== 'send';
  }
}
