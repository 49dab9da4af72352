package e2e

import (
	"archive/zip"
	"errors"
	"flag"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// formatSample is a data folder of format 1. Every later release must open it, so it is never made again.
const formatSample = "testdata/format-1.zip"

var writeSample = flag.String("format.write", "", "an archive to fill with a sample of this release's stored data")

// The sample's upstreams are never called.
const sampleUpstream, samplePending = "127.0.0.1:9", "127.0.0.1:10"

// makeSample leaves a broker's and an agent's folders with one of each kind of record.
func makeSample(t *testing.T) (dir string) {
	plane, web, idle, gone := startControlPlane(t), api.Service("web"), api.Service("idle"), api.Service("gone")
	agent := plane.agent("lb", "BALLAST_DATA_DIR="+plane.broker.dir)
	plane.Succeeds(api.Add("added", web, sampleUpstream), api.Add("idle", idle), api.Add("made", gone, sampleUpstream), api.Delete("deleted", gone))
	plane.Ends(api.Add("refused", lbr.Service{ID: "broken"}), lbr.Invalid)
	plane.Cancel("unknown")
	plane.Expect(http.StatusOK, "1", http.MethodPost, "/load-balancer/default/count?count=1", nil)
	plane.worker.stop()
	plane.Post(api.Add("pending", web, samplePending))
	plane.Post(api.Remove("withdrawn", web, sampleUpstream))
	plane.Cancel("withdrawn")
	for _, p := range []*process{agent, plane.process, plane.broker} {
		p.stop()
	}
	return plane.broker.dir
}

func archive(dir, path string) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	packer := zip.NewWriter(file)
	return errors.Join(packer.AddFS(os.DirFS(dir)), packer.Close(), file.Close())
}

func (p *process) unpack(path string) {
	p.t.Helper()
	sample, err := zip.OpenReader(path)
	if err == nil {
		err = errors.Join(os.CopyFS(p.dir, sample), sample.Close())
	}
	if err != nil {
		p.t.Fatal(err)
	}
}

func TestStoredDataOfFormat1Opens(t *testing.T) {
	t.Parallel()
	path := formatSample
	if *writeSample != "" {
		path = *writeSample
		if err := archive(makeSample(t), path); err != nil {
			t.Fatal(err)
		}
	}
	broker := prepare(t, "nats")
	broker.unpack(path)

	agent := start(t, "agent", "BALLAST_DATA_DIR="+broker.dir, "BALLAST_NATS_URL=nats://"+broker.nats)
	agent.expect("/idle", "503")
	agent.expect("/gone", "404")

	broker.start()
	ingest, web := broker.join("ingest"), api.Service("web")
	agent.awaitLog(`"joined"`)
	broker.join("worker")
	for id, want := range map[string]lbr.State{
		"added": lbr.Success, "deleted": lbr.Success, "pending": lbr.Success,
		"refused": lbr.Invalid, "unknown": lbr.Canceled, "withdrawn": lbr.Canceled,
	} {
		api.Check(t, ingest.Await(id), want)
	}
	if got := ingest.State("web").Upstreams; len(got) != 2 {
		t.Errorf("the upstreams are %+v", got)
	}
	ingest.Expect(http.StatusOK, "1", http.MethodGet, "/load-balancer/default/count", nil)
	ingest.Expect(http.StatusOK, `["/web"]`, http.MethodGet, "/load-balancer/default/base-path/all", nil)
	ingest.Ends(api.Add("added", web, sampleUpstream), lbr.Success)
	ingest.Ends(api.Add("added", web, samplePending), lbr.Failed, "already enqueued")

	deploy := api.Add("deployed", web, backend.Start(t, "node").Addr)
	deploy.RemoveUpstreams = api.Upstreams(sampleUpstream, samplePending)
	ingest.Succeeds(deploy)
	agent.expect("/web", "node")
}

func TestStoredDataOfANewerFormatIsRefused(t *testing.T) {
	t.Parallel()
	broker := prepare(t, "nats")
	broker.unpack(formatSample)
	broker.start()
	js, _ := jetstream.New(broker.bus().Conn)
	state, err := js.Stream(t.Context(), "KV_BALLAST_STATE")
	if err != nil {
		t.Fatal(err)
	}
	config := state.CachedInfo().Config
	config.Metadata["ballast.format"] = "2"
	if _, err := js.UpdateStream(t.Context(), config); err != nil {
		t.Fatal(err)
	}
	for _, verb := range []string{"ingest", "worker", "health-stats", "agent"} {
		prepare(t, verb, "BALLAST_NATS_URL=nats://"+broker.nats).refuses("KV_BALLAST_STATE", "format 2", "upgrade Ballast")
	}

	journal := filepath.Join(broker.dir, "agent", "journal.jsonl")
	kept, err := os.ReadFile(journal)
	newer := strings.Replace(string(kept), `"format":1`, `"format":2`, 1)
	if err = errors.Join(err, os.WriteFile(journal, []byte(newer), 0o600)); err != nil {
		t.Fatal(err)
	}
	prepare(t, "agent", "BALLAST_DATA_DIR="+broker.dir, "BALLAST_NATS_URL=nats://"+broker.nats).refuses("journal.jsonl", "format 2", "upgrade Ballast")
	if left, _ := os.ReadFile(journal); string(left) != newer {
		t.Error("the agent changed a journal that it cannot read")
	}
}
