package connector

import (
	"context"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"

	"waypost/httpapi/client"
)

// contexts keeps tasks that open one context at the same time from getting one each
// on the server. Later tasks find the server's context in a note on the node.
type contexts struct {
	recent *lru.Cache[[2]string, *opening]
}

type opening struct {
	known chan struct{}
	id    string
}

func newContexts() contexts {
	recent, _ := lru.New[[2]string, *opening](1024) // fails only for a size below 1
	return contexts{recent}
}

// join waits for the server's id of a task's context if another task is opening it.
// The caller must call tell, with the id that it learns or with none.
func (c contexts) join(ctx context.Context, task *client.Conversation) (id string, tell func(id string)) {
	key, own := [2]string{task.InitiatorID, task.ContextID}, &opening{known: make(chan struct{})}
	other, opened, _ := c.recent.PeekOrAdd(key, own)
	if opened {
		select {
		case <-other.known:
			id = other.id
		case <-ctx.Done():
		}
		return id, func(string) {}
	}
	var once sync.Once
	return "", func(id string) {
		once.Do(func() {
			if own.id = id; id == "" {
				c.recent.Remove(key)
			}
			close(own.known)
		})
	}
}
