package relay

import (
	"context"
	"slices"
	"time"

	"waypost/internal/store"
)

const (
	// MinRetention outlasts a peer's retries: a message's row is what makes its repeat a duplicate.
	MinRetention = queueLifetime + 24*time.Hour

	pruneInterval = 10 * time.Minute
	prunePage     = 200
)

// A conversation is kept while a message of it has changed since $2, or is still owed
// to someone. A task's answers are read from its log, so no one acknowledges those.
const spent = `SELECT 1 FROM conversations c WHERE id = $1 AND (NOT task OR status IN ` + finalStatuses + `)
	AND NOT EXISTS (SELECT 1 FROM messages WHERE conversation_id = $1 AND (
		updated_at > $2 OR seen_at > $2 OR (c.relayed AND expires_at > $3) OR state IN ('queued', 'awaiting_approval')
		OR (state = 'waiting' AND (seen_at = 0 OR attempts > 0) AND NOT (c.task AND answer))))`

// retain deletes, every so often, the conversations that have been idle for longer than they are kept.
func (l *ledger) retain(ctx context.Context) {
	ticker := time.NewTicker(pruneInterval)
	defer ticker.Stop()
	for l.options.Retention > 0 {
		pruned, err := l.prune(ctx, store.Now().Add(-l.options.Retention))
		if err == nil {
			err = l.pruneCalls(ctx, store.Now().Add(-l.options.Retention))
		}
		if err != nil && ctx.Err() == nil {
			l.log.Error("cannot delete old conversations", "error", err)
		} else if pruned > 0 {
			l.log.Info("deleted old conversations", "count", pruned)
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

type logRow struct {
	Seq                          int64
	ConversationID, FromID, ToID string
	CreatedAt                    store.Time
}

// prune walks the log from its old end, which needs no index that every message would pay for.
func (l *ledger) prune(ctx context.Context, idleSince store.Time) (pruned int, err error) {
	for after := int64(0); ; {
		db := l.db.Read(ctx)
		page, err := store.Values[logRow](db, `SELECT seq, conversation_id, from_id, to_id, created_at FROM messages WHERE seq > $1 ORDER BY seq LIMIT $2`, after, prunePage)
		if err != nil || !slices.ContainsFunc(page, func(row logRow) bool { return row.CreatedAt <= idleSince }) {
			return pruned, err
		}
		var ids []string
		var locks store.Locks
		for _, row := range page {
			if after = row.Seq; row.CreatedAt <= idleSince && !slices.Contains(ids, row.ConversationID) {
				ids, locks = append(ids, row.ConversationID), append(locks, row.FromID, row.ToID)
			}
		}
		var count int
		if err := l.db.Write(ctx, locks, func(tx *store.Tx) (err error) {
			if count, err = deleteSpent(tx, ids, idleSince); err != nil {
				return err
			}
			// A post outlasts its copies, so it goes in the walk after theirs.
			return tx.Do(`DELETE FROM messages WHERE seq BETWEEN $1 AND $2 AND state = 'posted' AND updated_at <= $3
				AND NOT EXISTS (SELECT 1 FROM messages c WHERE c.post_seq = messages.seq AND c.post_seq > 0)`, page[0].Seq, after, idleSince)
		}); err != nil {
			return pruned, err
		}
		pruned += count
	}
}

func deleteSpent(tx *store.Tx, ids []string, idleSince store.Time) (count int, err error) {
	for _, id := range ids {
		if due, err := store.Exists(tx, spent, id, idleSince, store.Now()); err != nil {
			return 0, err
		} else if !due {
			continue
		}
		for _, statement := range []string{
			`DELETE FROM messages WHERE conversation_id = $1`, `DELETE FROM watchers WHERE conversation_id = $1`, `DELETE FROM conversations WHERE id = $1`,
		} {
			if err := tx.Do(statement, id); err != nil {
				return 0, err
			}
		}
		count++
	}
	return count, nil
}

// pruneCalls deletes the records of webhooks' old calls.
func (l *ledger) pruneCalls(ctx context.Context, before store.Time) (err error) {
	for deleted := int64(prunePage); deleted == prunePage && err == nil; {
		err = l.db.Write(ctx, nil, func(tx *store.Tx) (err error) {
			deleted, err = tx.Exec(`DELETE FROM webhook_calls WHERE created_at <= $1 AND seq IN (SELECT seq FROM webhook_calls ORDER BY seq LIMIT $2)`, before, prunePage)
			return err
		})
	}
	return err
}
