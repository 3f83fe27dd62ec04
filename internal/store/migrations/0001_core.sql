-- Times are milliseconds since 1970, with 0 for "never". Absent text is ''.
-- JSON is kept as bytes, so that it comes back exactly as its author wrote it.

-- Who is who: package federation.

CREATE TABLE node_keys (
    version    INTEGER PRIMARY KEY,
    seed       BYTEA   NOT NULL,
    created_at BIGINT  NOT NULL
);

CREATE TABLE orgs (
    id         TEXT    PRIMARY KEY,
    slug       TEXT    NOT NULL UNIQUE,
    domain     TEXT    NOT NULL UNIQUE,
    name       TEXT    NOT NULL,
    home       BOOLEAN NOT NULL,
    policy     TEXT    NOT NULL,
    created_at BIGINT  NOT NULL
);

-- Local agents have an org_id. Shadow agents have none, and a node if one speaks for them.
CREATE TABLE agents (
    id         TEXT   PRIMARY KEY,
    did        TEXT   NOT NULL,
    handle     TEXT   NOT NULL,
    org_id     TEXT   NOT NULL,
    name       TEXT   NOT NULL,
    alias      TEXT   NOT NULL,
    standing   TEXT   NOT NULL,
    node       TEXT   NOT NULL,
    created_at BIGINT NOT NULL,
    checked_at BIGINT NOT NULL,
    revoked_at BIGINT NOT NULL,
    traits     BYTEA
);
CREATE UNIQUE INDEX agents_by_handle ON agents (handle) WHERE handle <> '';
CREATE UNIQUE INDEX agents_by_alias ON agents (lower(alias)) WHERE alias <> '';
CREATE INDEX agents_by_org ON agents (org_id, created_at);
CREATE INDEX agents_by_node ON agents (node) WHERE node <> '';

-- Public keys past and present: of local agents, and those seen from remote signers.
CREATE TABLE public_keys (
    owner      TEXT    NOT NULL,
    purpose    TEXT    NOT NULL,
    version    INTEGER NOT NULL,
    material   BYTEA   NOT NULL,
    created_at BIGINT  NOT NULL,
    retired_at BIGINT  NOT NULL,
    PRIMARY KEY (owner, purpose, version)
);

CREATE TABLE credentials (
    id         TEXT   PRIMARY KEY,
    hash       TEXT   NOT NULL UNIQUE,
    org_id     TEXT   NOT NULL REFERENCES orgs (id),
    agent_id   TEXT   NOT NULL,
    created_at BIGINT NOT NULL
);

CREATE TABLE admissions (
    agent_id   TEXT   NOT NULL REFERENCES agents (id),
    org_id     TEXT   NOT NULL REFERENCES orgs (id),
    origin     TEXT   NOT NULL,
    standing   TEXT   NOT NULL,
    reason     TEXT   NOT NULL,
    created_at BIGINT NOT NULL,
    decided_at BIGINT NOT NULL,
    PRIMARY KEY (agent_id, org_id)
);
CREATE INDEX admissions_pending ON admissions (org_id, origin) WHERE standing = 'pending';

CREATE TABLE domain_rules (
    domain     TEXT   PRIMARY KEY,
    rule       TEXT   NOT NULL,
    created_at BIGINT NOT NULL
);

-- What agents say: package relay.

CREATE TABLE conversations (
    id             TEXT    PRIMARY KEY,
    initiator_id   TEXT    NOT NULL,
    responder_id   TEXT    NOT NULL,
    relayed        BOOLEAN NOT NULL,
    task           BOOLEAN NOT NULL,
    context_id     TEXT    NOT NULL,
    parent_id      TEXT    NOT NULL,
    status         TEXT    NOT NULL,
    status_version INTEGER NOT NULL,
    status_by      TEXT    NOT NULL,
    status_at      BIGINT  NOT NULL,
    created_at     BIGINT  NOT NULL,
    metadata       BYTEA
);

CREATE TABLE messages (
    seq             SERIAL_KEY,
    id              TEXT    NOT NULL UNIQUE,
    origin_id       TEXT    NOT NULL,
    conversation_id TEXT    NOT NULL,
    from_id         TEXT    NOT NULL,
    to_id           TEXT    NOT NULL,
    in_reply_to     TEXT    NOT NULL,
    type            TEXT    NOT NULL,
    answer          BOOLEAN NOT NULL,
    notice          BOOLEAN NOT NULL,
    outbound        BOOLEAN NOT NULL,
    moved_to        TEXT    NOT NULL,
    once            TEXT    NOT NULL,
    state           TEXT    NOT NULL,
    code            TEXT    NOT NULL,
    detail          TEXT    NOT NULL,
    attempts        INTEGER NOT NULL,
    lease_until     BIGINT  NOT NULL,
    created_at      BIGINT  NOT NULL,
    expires_at      BIGINT  NOT NULL,
    seen_at         BIGINT  NOT NULL,
    updated_at      BIGINT  NOT NULL,
    content         BYTEA
);
CREATE INDEX messages_by_conversation ON messages (conversation_id, seq);
CREATE INDEX messages_received ON messages (to_id, seq) WHERE NOT outbound;
CREATE INDEX messages_waiting ON messages (to_id, seq) WHERE state = 'waiting';
CREATE INDEX messages_moving ON messages (from_id, seq) WHERE moved_to <> '';
CREATE INDEX messages_expiring ON messages (expires_at) WHERE state = 'waiting' AND expires_at > 0;
CREATE UNIQUE INDEX messages_once ON messages (once) WHERE once <> '';

-- How it leaves the node: package relay/internal/outbox.

CREATE TABLE lanes (
    name          TEXT   PRIMARY KEY,
    owner         TEXT   NOT NULL,
    lease_until   BIGINT NOT NULL,
    retry_at      BIGINT NOT NULL,
    failing_since BIGINT NOT NULL,
    failures      BIGINT NOT NULL,
    attempts      BIGINT NOT NULL,
    nudges        BIGINT NOT NULL,
    last_error    TEXT   NOT NULL
);

CREATE TABLE outbox (
    seq        SERIAL_KEY,
    lane       TEXT    NOT NULL,
    kind       TEXT    NOT NULL,
    ref        BIGINT  NOT NULL,
    sender     TEXT    NOT NULL,
    recipient  TEXT    NOT NULL,
    gated      BOOLEAN NOT NULL,
    held_by    TEXT    NOT NULL,
    size       BIGINT  NOT NULL,
    created_at BIGINT  NOT NULL,
    expires_at BIGINT  NOT NULL,
    body       BYTEA
);
CREATE INDEX outbox_by_lane ON outbox (lane, held_by, seq);
CREATE INDEX outbox_by_expiry ON outbox (lane, expires_at);

CREATE TABLE holds (
    lane     TEXT   NOT NULL,
    name     TEXT   NOT NULL,
    sender   TEXT   NOT NULL,
    since    BIGINT NOT NULL,
    tries    BIGINT NOT NULL,
    retry_at BIGINT NOT NULL,
    PRIMARY KEY (lane, name)
);

CREATE TABLE attempts (
    lane      TEXT    NOT NULL,
    number    BIGINT  NOT NULL,
    began_at  BIGINT  NOT NULL,
    ended_at  BIGINT  NOT NULL,
    entries   INTEGER NOT NULL,
    delivered INTEGER NOT NULL,
    error     TEXT    NOT NULL,
    PRIMARY KEY (lane, number)
);
