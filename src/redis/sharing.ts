import type { AccountSettings, Settings } from '../config/settings.ts';
import type { LimiterOptions } from '../queue/local-rate-limiter.ts';
import type { RateLimiter } from '../queue/rate-limiter.ts';
import { kindOf } from '../queue/sliding-window.ts';
import type { TokenSource } from '../token/token.ts';
import type { Clock } from '../util/clock.ts';
import { tlsContextOf } from '../util/tls-context.ts';
import { type LinkOptions, RedisLink } from './link.ts';
import { RateLimitStore } from './rate-limit-store.ts';
import { RedisRateLimiter } from './rate-limiter.ts';
import { RecordCipher } from './record-cipher.ts';
import { SharedPauseLimiter } from './shared-pause-limiter.ts';
import { RedisTokenSource } from './token-source.ts';
import { TokenStore } from './token-store.ts';

/** What replicas share through Redis. This folder is loaded only when LI_REDIS_URL is set. */
export class RedisSharing {
  readonly link: RedisLink;
  readonly #clock: Clock;

  constructor(options: Omit<LinkOptions, 'password' | 'trust'> & Settings) {
    const { url, redisPassword, clock, onChange, caFile, redisCertFile, redisKeyFile } = options;
    const trust = tlsContextOf({ ca: caFile, cert: redisCertFile, key: redisKeyFile });
    this.link = new RedisLink({ url, password: redisPassword, trust, clock, onChange });
    this.#clock = clock;
  }

  /** Has the link probe what this token needs of Redis, and returns the way to open its store. */
  requireToken(subsite: string, settings: AccountSettings): () => TokenStore {
    // Replicas share a token only if they would ask for the very same one.
    const scope = ['token', settings.tokenUrl.href, subsite.toUpperCase(), settings.tokenParams?.toString() ?? ''];
    const openStore = (): TokenStore => new TokenStore(this.link, new RecordCipher(settings, scope), this.#clock);
    this.link.require(() => openStore().need);
    return openStore;
  }

  shareToken(endpoint: TokenSource, subsite: string, settings: AccountSettings): TokenSource {
    const openStore = this.requireToken(subsite, settings);
    return new RedisTokenSource({ endpoint, openStore, tokenTimeout: settings.tokenTimeout, clock: this.#clock });
  }

  shareRateLimit(options: LimiterOptions, settings: AccountSettings): RateLimiter {
    const store = new RateLimitStore({ ...options, link: this.link, settings });
    return kindOf(options.rates) === 'auto'
      ? new SharedPauseLimiter(options, store)
      : new RedisRateLimiter(options, store);
  }
}
