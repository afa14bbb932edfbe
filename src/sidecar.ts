import { createServer, type Server } from 'node:http';
import { Account, type SidecarDependencies } from './account.ts';
import { createAdminApp } from './admin/app.ts';
import { readGauges } from './admin/gauges.ts';
import type { SidecarView } from './admin/view.ts';
import { followFiles, statesOf } from './config/follow-files.ts';
import type { Environment } from './config/layers.ts';
import { labelOf, type Settings } from './config/settings.ts';
import type { RedisOutage } from './redis/outage.ts';
import type { RedisSharing } from './redis/sharing.ts';
import { divideDescriptors } from './runtime/file-descriptors.ts';
import { MemoryPressure } from './runtime/memory/pressure.ts';
import { loadTracing } from './telemetry/load-tracing.ts';
import { connectTo } from './upstream/destinations.ts';
import { type Cancel, within } from './util/clock.ts';
import { ConnectionLimit } from './util/connection-limit.ts';
import { type Listener, listen } from './util/listen.ts';
import { faultInPair } from './util/tls-context.ts';
import { COMMIT, VERSION } from './util/version.ts';

/** A closed connection ends its request within a turn of the event loop. This only bounds the wait. */
const CUT_TIME = 500;
/** The last permit is given this long before LI_SHUTDOWN_TIMEOUT ends, so that its call has time for a response. */
const TIME_TO_RESPOND = { longest: 2000, shareOfTimeout: 1 / 5 };

export interface Sidecar {
  /** One for each account. */
  urls: string[];
  adminUrl: string;
  /** Waits out the shutdown delay, drains and closes. False if requests had to be cut, by the time-out or by `hurry`. */
  stop(hurry?: Promise<unknown>): Promise<boolean>;
}

/** Wires the parts together and starts them. `quit` is what `POST /quitquitquit` calls, and `env` has the OTEL_* variables. */
export async function startSidecar(
  settings: Settings,
  dependencies: SidecarDependencies,
  quit: () => void,
  env: Environment = {},
): Promise<Sidecar> {
  const { clock, log, metrics } = dependencies;
  const plan = await loadTracing(settings, env);
  const tracing = plan?.start(log, clock);
  const redis = await connectRedis(settings, dependencies);
  const share = 1 / settings.accounts.length;
  const { fileLimit = Number.POSITIVE_INFINITY, memoryGauge: gauge } = dependencies;
  const pressure = new MemoryPressure(gauge, clock);
  const { admin: adminDescriptors, eachAccount: descriptors } = divideDescriptors(fileLimit, settings.accounts.length);
  const accounts: Account[] = [];
  for (const account of settings.accounts) {
    const destinations = connectTo(account.upstreamUrl, account.tokenUrl, account, clock);
    const spans = tracing?.spansOf(account);
    accounts.push(new Account(account, { ...dependencies, destinations, redis, spans, share, pressure, descriptors }));
  }
  let isStopping = false;
  const proxies: Listener[] = [];
  const view: SidecarView = {
    clock,
    startedAt: clock.now(),
    redis: redis?.link,
    accounts: accounts.map((account) => account.view),
    proxies,
    get isStopping() {
      return isStopping;
    },
    get files() {
      return statesOf([...settings.followedFiles, ...(tracing?.followedFiles ?? [])]);
    },
  };
  metrics.onScrape(() => readGauges(view, metrics));
  const adminApp = createAdminApp(view, metrics, settings.quitquitquit ? quit : undefined);
  const adminLimit = new ConnectionLimit({ max: adminDescriptors, clock });
  const createAdminServer = (): Server => adminLimit.watch(createServer(adminApp));

  // The ports come first: a sidecar that cannot run must not log in, which might cancel a running one's token.
  let admin: Listener;
  try {
    for (const { createServer, settings: own } of accounts) {
      proxies.push(await listen(createServer, own.listen, labelOf(own, 'listen')));
    }
    admin = await listen(createAdminServer, settings.adminListen, labelOf(settings, 'adminListen'));
  } catch (error) {
    for (const proxy of proxies) proxy.close();
    throw error;
  }
  const urls = proxies.map(({ url }) => url);
  log.info({ version: VERSION, commit: COMMIT, proxy: urls.join(' '), admin: admin.url }, 'listening');
  for (const warning of [...settings.warnings, ...(plan?.warnings ?? [])]) log.warn(warning);
  tracing?.announce();

  void redis?.link.start();
  for (const account of accounts) account.start();
  const stopWatching = followSecrets(settings, accounts, dependencies);

  const stop = async (hurry: Promise<unknown> = new Promise(() => {})): Promise<boolean> => {
    isStopping = true;
    const inFlight = (): number => accounts.reduce((sum, account) => sum + account.inFlight.count, 0);
    log.info({ inFlight: inFlight() }, 'stopping');
    const { shutdownDelay, shutdownTimeout } = settings;
    const timeToRespond = Math.min(TIME_TO_RESPOND.longest, shutdownTimeout * TIME_TO_RESPOND.shareOfTimeout);
    for (const account of accounts) account.closeQueueBy(clock.now() + shutdownDelay + shutdownTimeout - timeToRespond);
    await within(clock, shutdownDelay, hurry);

    for (const proxy of proxies) proxy.stopAccepting();
    const drain = async (): Promise<void> => {
      // While one account finishes, another can get a request on a connection that is still open.
      do await Promise.all(accounts.map((account) => account.inFlight.drain()));
      while (inFlight() > 0);
    };
    const drained = drain();
    await within(clock, shutdownTimeout, Promise.race([drained, hurry]));
    const cut = inFlight();
    if (cut > 0) log.warn({ cut }, 'requests in flight were cut; LI_SHUTDOWN_TIMEOUT passed, or a second signal came');

    stopWatching();
    for (const listener of [...proxies, admin]) listener.close();
    // A request that was cut has to end before its connection to the API does, or it would be sent again.
    await within(clock, CUT_TIME, drained);
    for (const account of accounts) account.stop();
    redis?.link.stop();
    await tracing?.stop(hurry);
    log.info('stopped');
    return cut === 0;
  };
  return { urls, adminUrl: admin.url, stop };
}

async function connectRedis(
  settings: Settings,
  { clock, log }: SidecarDependencies,
): Promise<RedisSharing | undefined> {
  if (!settings.redisUrl) return undefined;
  const onChange = (outage?: RedisOutage): void => {
    if (outage) log.warn(outage, 'Redis is unavailable: carrying on alone until it is back');
    else log.info('Redis is connected');
  };
  const { RedisSharing } = await import('./redis/sharing.ts');
  return new RedisSharing({ ...settings, url: settings.redisUrl, clock, onChange });
}

function followSecrets(settings: Settings, accounts: Account[], { clock, log }: SidecarDependencies): Cancel {
  const { followedFiles, redisCertFile: cert, redisKeyFile: key } = settings;
  return followFiles(followedFiles, clock, log, (files) => {
    const hasChanged = (...values: unknown[]): boolean => files.some(({ target }) => values.includes(target));
    const reason = cert && key && hasChanged(cert, key) && faultInPair(cert.current, key.current);
    if (reason) log.warn({ reason }, 'LI_REDIS_CERT_FILE and LI_REDIS_KEY_FILE are not a pair: keeping the last one');
    for (const account of accounts) {
      if (hasChanged(account.settings.clientId, account.settings.clientSecret)) account.secretChanged();
    }
  });
}
