/** The type bytes of the messages that clients send. */
export const Frontend = {
  Bind: 0x42,
  Close: 0x43,
  Describe: 0x44,
  Execute: 0x45,
  FunctionCall: 0x46,
  Flush: 0x48,
  Parse: 0x50,
  Query: 0x51,
  Sync: 0x53,
  Terminate: 0x58,
  CopyDone: 0x63,
  CopyData: 0x64,
  CopyFail: 0x66,
  Password: 0x70,
} as const;

/** The type bytes of the messages that servers send. */
export const Reply = {
  ParseComplete: 0x31,
  BindComplete: 0x32,
  CloseComplete: 0x33,
  Notification: 0x41,
  CommandComplete: 0x43,
  DataRow: 0x44,
  Error: 0x45,
  CopyIn: 0x47,
  CopyOut: 0x48,
  EmptyQuery: 0x49,
  BackendKeyData: 0x4b,
  Notice: 0x4e,
  Authentication: 0x52,
  ParameterStatus: 0x53,
  RowDescription: 0x54,
  FunctionResult: 0x56,
  ReadyForQuery: 0x5a,
  CopyDone: 0x63,
  CopyData: 0x64,
  NoData: 0x6e,
  PortalSuspended: 0x73,
  ParameterDescription: 0x74,
  NegotiateProtocolVersion: 0x76,
} as const;

/** What a first packet has in place of a protocol version. */
export const SpecialRequest = { Cancel: 80877102, Ssl: 80877103, Gss: 80877104 } as const;

/** The code in an Authentication message. */
export const AuthRequest = {
  Ok: 0,
  Cleartext: 3,
  Md5: 5,
  Sasl: 10,
  SaslContinue: 11,
  SaslFinal: 12,
} as const;

/** The byte in ReadyForQuery. */
export const TransactionStatus = { Idle: 0x49, Open: 0x54, Failed: 0x45 } as const;

/** What a Describe or Close names. */
export const Subject = { Statement: 0x53, Portal: 0x50 } as const;

/** A type byte and a length. */
export const HEADER_SIZE = 5;

/** Whatever has a lower OID came with PostgreSQL. */
export const FIRST_USER_OID = 16_384;
