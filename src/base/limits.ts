const KiB = 1024;
const MiB = 1024 * KiB;

/** Every bound that a user can meet. docs/limits.md says what happens past each. */
export const LIMITS = {
  nameBytes: 255,
  pathBytes: 16 * KiB,
  pathDepth: 2048,
  linkTargetBytes: 4095,
  fileBytes: 64 * 1024 * MiB,
  itemsPerChange: 500_000,
  /** In a larger deployment, only the deepest directory that holds all the changes is exchanged. */
  itemsExchangedWhole: 1_000,
  /** A founding or a join that has more is read, sent and written in pages of so many. */
  itemsPerPage: 4_000,
  /** Nodes that one node sends all its records to at once. */
  listings: 32,
  rowsPerMessage: 2_000_000,
  frameBytes: 8 * MiB,
  messageBytes: 512 * MiB,
  /** The history that a node takes over at a join or a merge. */
  revisionsSent: 1000,
  historyBytesSent: 32 * MiB,
  /** The earlier versions of each deployment that outlast `history.revisions`, and the revisions that they take in all. */
  versionsKept: 5,
  versionRevisions: 20_000,
  versionRevisionBytes: 128 * MiB,
  /** Deployments for which a node remembers how far back history reaches, beside those that it still holds. */
  horizons: 50_000,
  connections: 256,
  requestsPerPeer: 64,
  nodes: 128,
  guests: 128,
  guestSilenceMs: 10_000,
  sites: 16,
  /** Deployments that a site holds back from the others. */
  siteGaps: 1000,
  /** For one update to a site, with its content and its rollout there. */
  siteExchangeMs: 24 * 3_600_000,
  rosterEntries: 512,
  handshakeMs: 5_000,
  requestMs: 60_000,
  /** For a request that makes the master fetch content first. */
  commitRequestMs: 3_600_000,
  /** For a request that a bandwidth limit may hold up. */
  transferRequestMs: 600_000,
  /** A file that has been open or changing for so long holds no later change back. */
  busyMs: 10_000,
  /** For a change that waits for the rest of its burst, in other deployments. */
  burstMs: 300_000,
  stagingWaitMs: 10_000,
  /** For a node's turn in a rollout, on top of its own timeouts. */
  rolloutNodeMs: 600_000,
  openRollouts: 32,
  /** For a deploy that waits behind a rollout or a store. It ends before the request for it does. */
  queuedMs: 3_300_000,
  verdictsStored: 2_000,
  deploymentChecks: 256,
  /** Of a hook's output, and of any reason that is passed on. */
  reasonChars: 2000,
  /** Of the path in a problem or a decision. */
  listedPathChars: 1024,
  /** Of one page of an HTTP list. */
  pageBytes: 8 * MiB,
  namedDeployments: 1000,
  expiries: 1000,
  lifetimeMs: 3650 * 86_400_000,
  uploads: 16,
  /** Of one deploy, unpacked. */
  uploadBytes: 64 * 1024 * MiB,
  uploadMs: 3_600_000,
  gitMs: 600_000,
  storeCallMs: 120_000,
  masterQueue: 256,
  conflictsStored: 2_000,
  lossProblems: 20,
  /** For all the answers of a merge policy at one commit. */
  mergePolicyMs: 10_000,
  mergeBytes: 64 * MiB,
  decisionsStored: 10_000,
  decisionsPerDeployment: 100,
  problemsPerNode: 100,
} as const;
