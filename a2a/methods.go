package a2a

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/sourcegraph/jsonrpc2"

	"waypost/a2a/wire"
	"waypost/a2a/wire/wire03"
	"waypost/internal/codec"
)

// A method takes its parameters as JSON. Its result may be a *Stream.
type method func(*Bridge, context.Context, *Call, json.RawMessage) (any, error)

var methods = map[string]map[string]method{
	current: {
		"SendMessage":                      plain((*Bridge).sendMessage),
		"SendStreamingMessage":             plain((*Bridge).sendStreaming),
		"GetTask":                          plain((*Bridge).getTask),
		"ListTasks":                        plain((*Bridge).listTasks),
		"CancelTask":                       plain((*Bridge).cancelTask),
		"SubscribeToTask":                  plain((*Bridge).subscribe),
		"CreateTaskPushNotificationConfig": plain((*Bridge).createPush),
		"GetTaskPushNotificationConfig":    plain((*Bridge).getPush),
		"ListTaskPushNotificationConfigs":  plain((*Bridge).listPush),
		"DeleteTaskPushNotificationConfig": plain((*Bridge).deletePush),
		"GetExtendedAgentCard":             plain((*Bridge).extendedCard),
	},
	legacy: {
		"message/send":                        translated(wire03.DecodeSend, (*Bridge).sendMessage, func(e *wire.Event) any { return wire03.EncodeEvent(e, false) }),
		"message/stream":                      translated(wire03.DecodeSend, (*Bridge).sendStreaming, same),
		"tasks/get":                           translated(decode, (*Bridge).getTask, legacyTask),
		"tasks/cancel":                        translated(decode, (*Bridge).cancelTask, legacyTask),
		"tasks/resubscribe":                   plain((*Bridge).subscribe),
		"tasks/pushNotificationConfig/set":    translated(wire03.DecodePush, (*Bridge).createPush, wire03.EncodePush),
		"tasks/pushNotificationConfig/get":    translated(decodeLegacyPushName, (*Bridge).getPush, wire03.EncodePush),
		"tasks/pushNotificationConfig/list":   translated(decodeLegacyPushName, (*Bridge).listPush, legacyPushList),
		"tasks/pushNotificationConfig/delete": translated(decodeLegacyPushName, (*Bridge).deletePush, same),
		"agent/getAuthenticatedExtendedCard":  plain((*Bridge).extendedCard),
	},
}

func streams(name string) bool {
	return name == "SendStreamingMessage" || name == "SubscribeToTask" || name == "message/stream" || name == "tasks/resubscribe"
}

func (b *Bridge) dispatch(ctx context.Context, call *Call, request *jsonrpc2.Request, batched bool) (_ any, err error) {
	if call.dialect, err = call.version(); err != nil {
		return nil, err
	}
	// No version means 0.3 (§3.6.2), but the two share no method's name.
	if strings.TrimSpace(call.Version) == "" && methods[current][request.Method] != nil {
		call.dialect = current
	}
	serve := methods[call.dialect][request.Method]
	switch {
	case serve == nil:
		message := fmt.Sprintf("A2A %s has no method %.60q", call.dialect, request.Method)
		if methods[current][request.Method] != nil {
			message += "; to speak 1.0, send the header A2A-Version: 1.0"
		}
		return nil, &jsonrpc2.Error{Code: jsonrpc2.CodeMethodNotFound, Message: message}
	case batched && streams(request.Method):
		return nil, unsupportedOperation.new("a stream cannot be part of a batch")
	}
	return serve(b, ctx, call, *request.Params)
}

// Invoke calls a method of A2A 1.0 for the HTTP+JSON binding, whose request had a
// body of the given size. The result may be a *Stream, which the caller must close.
func (b *Bridge) Invoke(ctx context.Context, call *Call, name string, params json.RawMessage, size int) (any, error) {
	if err := b.admit(ctx, call, size); err != nil {
		return nil, err
	}
	// The paths of this binding exist only in 1.0, so a caller that names no version can mean no other.
	if version, _ := call.version(); call.Version != "" && version != current {
		return nil, versionNotSupported.new("this node speaks HTTP+JSON in A2A 1.0 only, not %.20q", call.Version)
	}
	call.dialect = current
	return methods[current][name](b, ctx, call, params)
}

func translated[P, R any](read func([]byte) (*P, error), serve func(*Bridge, context.Context, *Call, *P) (R, error), write func(R) any) method {
	return func(b *Bridge, ctx context.Context, call *Call, raw json.RawMessage) (any, error) {
		params, err := read(raw)
		if err != nil {
			return nil, err
		}
		result, err := serve(b, ctx, call, params)
		if err != nil {
			return nil, err
		}
		return write(result), nil
	}
}

func plain[P, R any](serve func(*Bridge, context.Context, *Call, *P) (R, error)) method {
	return translated(decode, serve, same)
}

func decode[P any](data []byte) (*P, error) {
	params := new(P)
	return params, codec.UnmarshalLoose(data, params)
}

func same[R any](result R) any { return result }

func legacyTask(t *wire.Task) any { return wire03.EncodeEvent(&wire.Event{Task: t}, false) }

func decodeLegacyPushName(data []byte) (*pushName, error) {
	old, err := decode[struct {
		ID       string `json:"id"`
		ConfigID string `json:"pushNotificationConfigId"`
	}](data)
	return &pushName{TaskID: old.ID, ID: old.ConfigID}, err
}

func legacyPushList(list *pushList) any {
	configs := make([]any, len(list.Configs))
	for i, config := range list.Configs {
		configs[i] = wire03.EncodePush(config)
	}
	return configs
}
