package relay

import (
	"context"
	"time"

	"waypost/internal/store"
)

// The agent's node leaves a deadline to the caller's for this long, whose word makes the agent cancel its work.
const deadlineGrace = 3 * time.Second

var pastDeadline = Cause{"deadline_exceeded", "its deadline has passed"}

// failOverdue fails tasks whose deadline has passed, and counts them.
func (l *ledger) failOverdue(ctx context.Context) (int, error) {
	now := store.Now()
	due, err := store.All[Conversation](l.db.Read(ctx), `WHERE deadline > 0 AND status NOT IN `+finalStatuses+` AND deadline <= $1
		AND (deadline <= $2 OR NOT relayed OR EXISTS (SELECT 1 FROM agents WHERE agents.id = initiator_id AND org_id <> ''))
		ORDER BY deadline LIMIT $3`, now, now.Add(-deadlineGrace), sweepBatch)
	if len(due) == 0 {
		return 0, err
	}
	var locks store.Locks
	for _, c := range due {
		locks = append(locks, c.InitiatorID, c.ResponderID)
	}
	return len(due), l.db.Write(ctx, locks, func(tx *store.Tx) error {
		for _, found := range due {
			c, err := loadConversation(tx, found.ID)
			if c != nil {
				err = l.failTask(tx, c, pastDeadline)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}
