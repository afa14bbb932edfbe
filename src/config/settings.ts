import type { CredentialSettings } from '../util/secret.ts';
import type { FollowedFile } from './follow-files.ts';
import type { Resolved } from './resolve.ts';
import type { Key, Values } from './table.ts';

interface Scope extends Values {
  /** Where each value came from. */
  resolved: Map<Key, Resolved>;
}

export interface AccountSettings extends Scope {
  name: string;
  tokenUrl: URL;
  queueTimeout: number;
  credentialSettings: CredentialSettings;
}

/** Credentials and the like are to be read from `accounts`, which has one entry, `default`, unless the file lists some. */
export interface Settings extends Omit<Scope, 'clientId' | 'clientSecret'> {
  accounts: AccountSettings[];
  followedFiles: FollowedFile[];
  warnings: string[];
}

/** A setting's name as the user wrote it. */
export function labelOf({ resolved }: Pick<Scope, 'resolved'>, key: Key): string {
  return resolved.get(key)?.given.label ?? key;
}
