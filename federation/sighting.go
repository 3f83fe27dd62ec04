package federation

import (
	"context"
	"time"

	"waypost/did"
	"waypost/internal/store"
)

// A UUID does not say where its agent is. Clients that look a handle up and then name
// the agent by UUID alone are served from a bounded memory of lookups, not from the database.
const (
	rememberedSightings = 4096
	sightingLifetime    = time.Hour
)

// Sight remembers for a while which DID is behind a UUID.
func (r *Registry) Sight(web did.Web) {
	if r.sightings.Add(web.UUID(), web); r.config.Shelf != nil {
		r.config.Shelf.Store("sighting:"+web.UUID(), []byte(web.String()), sightingLifetime)
	}
}

// sighted returns the DID behind a UUID that was looked up lately, or none.
func (r *Registry) sighted(address Address) did.Web {
	if _, named := address.domain(); named || address.id == "" {
		return did.Web{}
	}
	web, found := r.sightings.Get(address.id)
	if !found && r.config.Shelf != nil {
		web, _ = did.ParseWeb(string(r.config.Shelf.Load("sighting:" + address.id)))
	}
	return web
}

// OnUnknown gives the registry another place to find the DID behind a UUID, which
// returns "" if it has none. Call it before the node serves.
func (r *Registry) OnUnknown(recall func(db store.Reader, id string) (string, error)) {
	r.recall = recall
}

// recognise turns the UUID of an agent that has no row into its DID, where that is known.
func (r *Registry) recognise(ctx context.Context, by *Principal, address Address) (Address, error) {
	if _, named := address.domain(); named || address.id == "" || by.stranger() {
		return address, nil
	}
	web := r.sighted(address)
	if web.IsZero() && r.recall != nil {
		text, err := r.recall(r.db.Read(ctx), address.id)
		if err != nil {
			return address, err
		}
		web, _ = did.ParseWeb(text)
	}
	if web.IsZero() {
		return address, nil
	}
	return AddressOf(web), nil
}
