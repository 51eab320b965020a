export type LogFields = Record<string, string | number | boolean | undefined>;

/** `fields` appear only in JSON logs, so `message` must stand on its own. */
export interface Log {
  info(message: string, fields?: LogFields): void;
  warn(message: string, fields?: LogFields): void;
}

export const silentLog: Log = { info() {}, warn() {} };
