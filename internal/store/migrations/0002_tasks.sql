-- What the A2A bridge needs beyond conversations.

ALTER TABLE orgs ADD COLUMN front_agent_id TEXT NOT NULL DEFAULT '';

ALTER TABLE agents ADD COLUMN a2a_enabled BOOLEAN NOT NULL DEFAULT TRUE;
ALTER TABLE agents ADD COLUMN a2a_cleartext BOOLEAN NOT NULL DEFAULT TRUE;
ALTER TABLE agents ADD COLUMN a2a_anonymous BOOLEAN NOT NULL DEFAULT FALSE;

CREATE TABLE cards (
    agent_id   TEXT   PRIMARY KEY REFERENCES agents (id),
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    body       BYTEA  NOT NULL
);

ALTER TABLE conversations ADD COLUMN watched BOOLEAN NOT NULL DEFAULT FALSE;
ALTER TABLE conversations ADD COLUMN note BYTEA;
CREATE INDEX tasks_by_time ON conversations (responder_id, initiator_id, status_at) WHERE task;
CREATE INDEX tasks_by_context ON conversations (context_id) WHERE task;

CREATE TABLE watchers (
    conversation_id TEXT   NOT NULL,
    id              TEXT   NOT NULL,
    url             TEXT   NOT NULL,
    token           TEXT   NOT NULL,
    scheme          TEXT   NOT NULL,
    credentials     TEXT   NOT NULL,
    dialect         TEXT   NOT NULL,
    PRIMARY KEY (conversation_id, id)
);
