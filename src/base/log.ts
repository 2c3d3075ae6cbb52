type Write = (fields: object, message: string) => void;

/** The part of pino that we use. Users' text goes in the fields. */
export interface Log {
  debug: Write;
  info: Write;
  warn: Write;
  error: Write;
}
