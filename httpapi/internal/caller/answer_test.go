package caller

import (
	"testing"
)

func FuzzRead(f *testing.F) {
	f.Add([]byte(`{"result":{"task":{"id":"t","status":{"state":"TASK_STATE_WORKING"},"artifacts":[{"artifactId":"a","parts":[{"text":""}]}]}}}`))
	f.Add([]byte(`{"result":{"kind":"status-update","taskId":"t","status":{"state":"failed"}}}`))
	f.Add([]byte(`{"error":{"code":404,"details":[{"reason":"TASK_NOT_FOUND"}],"data":7}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, binding := range []Binding{JSONRPC, HTTPJSON, JSONRPC03} {
			event, err := (&reader{binding: binding, wantsTask: len(data)%2 == 0}).read(data)
			if (event == nil) == (err == nil) || (event != nil && event.Task != nil && !event.Task.Status.State.Valid()) {
				t.Errorf("%s gave %+v, %v", data, event, err)
			}
		}
	})
}
