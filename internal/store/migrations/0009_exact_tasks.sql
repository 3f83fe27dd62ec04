-- Package relay. Each side numbers what it says in a task, so that the other notices a gap.
ALTER TABLE conversations ADD COLUMN initiator_count INTEGER NOT NULL DEFAULT 0;
ALTER TABLE conversations ADD COLUMN responder_count INTEGER NOT NULL DEFAULT 0;
ALTER TABLE messages ADD COLUMN number INTEGER NOT NULL DEFAULT 0;
ALTER TABLE messages ADD COLUMN status_version INTEGER NOT NULL DEFAULT 0;

-- What a live task waits for, or why a node has ended it.
ALTER TABLE conversations ADD COLUMN cause_code TEXT NOT NULL DEFAULT '';
ALTER TABLE conversations ADD COLUMN cause_detail TEXT NOT NULL DEFAULT '';
CREATE INDEX tasks_live ON conversations (status_at) WHERE task AND status NOT IN ('completed', 'failed', 'canceled', 'rejected');

ALTER TABLE conversations ADD COLUMN deadline BIGINT NOT NULL DEFAULT 0;
CREATE INDEX tasks_due ON conversations (deadline) WHERE deadline > 0 AND status NOT IN ('completed', 'failed', 'canceled', 'rejected');

-- One worker holds a conversation at a time. The claim changes whenever the worker does.
ALTER TABLE conversations ADD COLUMN worker_id TEXT NOT NULL DEFAULT '';
ALTER TABLE conversations ADD COLUMN claim TEXT NOT NULL DEFAULT '';
CREATE TABLE workers (
    agent_id    TEXT   NOT NULL,
    id          TEXT   NOT NULL,
    alive_until BIGINT NOT NULL,
    PRIMARY KEY (agent_id, id)
);
