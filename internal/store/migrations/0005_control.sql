-- Accounts, roles and the audit log: package federation.

-- An account without an org_id is the node's. One with an issuer logs in there, and has no password.
CREATE TABLE accounts (
    id            TEXT    PRIMARY KEY,
    name          TEXT    NOT NULL UNIQUE,
    org_id        TEXT    NOT NULL,
    description   TEXT    NOT NULL,
    active        BOOLEAN NOT NULL,
    password      TEXT    NOT NULL,
    issuer        TEXT    NOT NULL,
    subject       TEXT    NOT NULL,
    epoch         BIGINT  NOT NULL,
    created_at    BIGINT  NOT NULL,
    updated_at    BIGINT  NOT NULL,
    last_login_at BIGINT  NOT NULL
);
CREATE UNIQUE INDEX accounts_by_subject ON accounts (issuer, subject) WHERE issuer <> '';

CREATE TABLE roles (
    id          TEXT   PRIMARY KEY,
    name        TEXT   NOT NULL UNIQUE,
    description TEXT   NOT NULL,
    created_at  BIGINT NOT NULL,
    rules       BYTEA
);
INSERT INTO roles (id, name, description, created_at, rules) VALUES ('3f0c5d52-6b1e-4c57-9a57-0d1f6f0e7a01', 'admin', 'Everything, wherever it is bound', 1,
    '[{"api_groups":["*"],"resources":["*"],"verbs":["*"]}]');

CREATE TABLE bindings (
    id         TEXT   PRIMARY KEY,
    account_id TEXT   NOT NULL,
    role_id    TEXT   NOT NULL,
    org_id     TEXT   NOT NULL,
    created_at BIGINT NOT NULL
);
CREATE UNIQUE INDEX bindings_by_account ON bindings (account_id, role_id, org_id);

-- Recent failures to log in, by a hash of the name and perhaps the address.
CREATE TABLE logins (
    hash     TEXT   PRIMARY KEY,
    failures BIGINT NOT NULL,
    tried_at BIGINT NOT NULL
);
CREATE INDEX logins_by_time ON logins (tried_at);

CREATE TABLE audit (
    seq        SERIAL_KEY,
    org_id     TEXT   NOT NULL,
    actor      TEXT   NOT NULL,
    action     TEXT   NOT NULL,
    subject    TEXT   NOT NULL,
    detail     TEXT   NOT NULL,
    created_at BIGINT NOT NULL
);
CREATE INDEX audit_by_org ON audit (org_id, seq);
CREATE INDEX audit_by_subject ON audit (subject);

ALTER TABLE credentials ADD COLUMN prefix TEXT NOT NULL DEFAULT '';
ALTER TABLE credentials ADD COLUMN founds BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE credentials ADD COLUMN tier INTEGER NOT NULL DEFAULT 0;

CREATE TABLE hourly_use (
    caller   TEXT   PRIMARY KEY,
    org_id   TEXT   NOT NULL,
    hour     BIGINT NOT NULL,
    requests BIGINT NOT NULL
);

-- Hooks that are told of an organisation's events: package relay.

ALTER TABLE webhooks ADD COLUMN events TEXT NOT NULL DEFAULT '';
CREATE INDEX webhooks_by_org ON webhooks (org_id, agent_id);
ALTER TABLE webhook_calls ADD COLUMN event TEXT NOT NULL DEFAULT '';

-- Package relay/handoff. A copy of another node's packet has a home, and no org_id.

CREATE TABLE packets (
    id              TEXT    PRIMARY KEY,
    home            TEXT    NOT NULL,
    org_id          TEXT    NOT NULL,
    sender_id       TEXT    NOT NULL,
    recipient_id    TEXT    NOT NULL,
    recipient_org   TEXT    NOT NULL,
    conversation_id TEXT    NOT NULL,
    shared          BOOLEAN NOT NULL,
    status          TEXT    NOT NULL,
    priority        INTEGER NOT NULL,
    source          TEXT    NOT NULL,
    target          TEXT    NOT NULL,
    tags            TEXT    NOT NULL,
    created_at      BIGINT  NOT NULL,
    updated_at      BIGINT  NOT NULL,
    due_at          BIGINT  NOT NULL,
    words           TEXT    NOT NULL,
    awaited_org     TEXT    NOT NULL,
    body            BYTEA
);
CREATE INDEX packets_awaiting ON packets (created_at, id) WHERE awaited_org <> '';
CREATE INDEX packets_by_org ON packets (org_id, created_at);
CREATE INDEX packets_by_recipient ON packets (recipient_org, created_at);
CREATE INDEX packets_by_conversation ON packets (conversation_id) WHERE conversation_id <> '';
CREATE INDEX packets_due ON packets (due_at) WHERE due_at > 0;
CREATE INDEX packets_by_age ON packets (updated_at);

CREATE TABLE packet_events (
    packet_id  TEXT    NOT NULL,
    number     INTEGER NOT NULL,
    type       TEXT    NOT NULL,
    actor      TEXT    NOT NULL,
    created_at BIGINT  NOT NULL,
    details    BYTEA,
    PRIMARY KEY (packet_id, number)
);

-- Package relay/session.

CREATE TABLE definitions (
    agent_id   TEXT    PRIMARY KEY,
    org_id     TEXT    NOT NULL,
    name       TEXT    NOT NULL,
    active     BOOLEAN NOT NULL,
    updated_at BIGINT  NOT NULL,
    body       BYTEA
);
CREATE UNIQUE INDEX definitions_by_name ON definitions (org_id, name);

CREATE TABLE sessions (
    id         TEXT   PRIMARY KEY,
    org_id     TEXT   NOT NULL,
    owner_id   TEXT   NOT NULL,
    created_by TEXT   NOT NULL,
    state      TEXT   NOT NULL,
    idle_at    BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    deleted_at BIGINT NOT NULL,
    body       BYTEA
);
CREATE INDEX sessions_by_org ON sessions (org_id, created_at);

-- A turn is one prompt to one agent, which is a task.
CREATE TABLE turns (
    seq             SERIAL_KEY,
    session_id      TEXT   NOT NULL,
    conversation_id TEXT   NOT NULL UNIQUE,
    agent_id        TEXT   NOT NULL,
    number          INTEGER NOT NULL,
    created_at      BIGINT NOT NULL,
    prompt          BYTEA
);
CREATE INDEX turns_by_session ON turns (session_id, seq);
