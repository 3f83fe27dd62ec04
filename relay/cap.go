package relay

import (
	"time"

	"waypost/internal/fault"
	"waypost/internal/store"
)

// overCap refuses a request whose sender has as many unacknowledged in that inbox as
// it may. Counting each sender apart keeps one from shutting out the others. Answers
// were asked for and an ending takes work away, so neither is refused.
func (l *ledger) overCap(tx *store.Tx, m *Message, named Status) (refusal, err error) {
	limit := l.options.InboxCap
	if limit <= 0 || m.Outbound || m.Answer || m.Type == "" || named.Final() {
		return nil, nil
	}
	full, err := store.Exists(tx, `SELECT 1 FROM messages WHERE to_id = $1 AND state = 'waiting' AND from_id = $2 AND NOT answer AND NOT notice
		LIMIT 1 OFFSET $3`, m.ToID, m.FromID, limit-1)
	if !full {
		return nil, err
	}
	f := fault.Limited.New("inbox_full", "the recipient has not yet taken %d messages from this sender, which is the limit", limit)
	f.RetryAfter = 10 * time.Second
	return f, nil
}
