package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/ballast-lb/ballast/e2e/chaos"
	"github.com/ballast-lb/ballast/internal/testenv"
)

// playWithAccident is [cluster.play] with the round's accident, if it has one.
func (c *cluster) playWithAccident(number int, round chaos.Round, load *chaos.Load) (recovery time.Duration) {
	c.t.Helper()
	switch round.Accident {
	case chaos.Clone:
		return c.playWithClone(round, load)
	case chaos.Retire:
		return c.playWithSecondGroup(fmt.Sprint("edge-", number), round, load)
	case chaos.Restore:
		recovery = c.play(round, load)
		c.restore(c.agents[number%len(c.agents)], load)
		return recovery
	}
	return c.play(round, load)
}

// playWithClone copies the builtin agent. The others' folders name processes on this machine, as a machine image's would not.
func (c *cluster) playWithClone(round chaos.Round, load *chaos.Load) time.Duration {
	c.t.Helper()
	const original = "builtin"
	name := chaos.CopyOf(original)
	clone := c.addAgent(name)
	clone.set("BALLAST_AGENT_ID=" + original)
	// A file may be renamed while it is copied.
	testenv.Eventually(c.t, func() error {
		clone.wipe()
		return c.named[original].copyFolder(clone.dir)
	})
	clone.start()
	clone.awaitLog(`"joined"`)
	stopCalls := load.AddProxy(name, clone.url(""))

	round.Faults = append(slices.Clone(round.Faults), chaos.Fault{Action: chaos.Isolate, Target: name})
	recovery := c.play(round, load)

	stopCalls()
	stopped := load.Now()
	c.remove(name)
	c.retire("default/retire?agent=" + original)
	load.AwaitProgress(2)
	load.AddOutage(chaos.Outage{Span: chaos.Span{From: stopped}, Agent: name, Restarted: true})
	return recovery
}

func (c *cluster) playWithSecondGroup(group string, round chaos.Round, load *chaos.Load) (recovery time.Duration) {
	c.t.Helper()
	agent := c.addService(group, "agent", "BALLAST_GROUP="+group, "BALLAST_AGENT_ID=only")
	agent.start()
	agent.awaitLog(`"joined"`)
	load.Straddle(group, func(removeUpstream func()) {
		c.remove(group)
		removeUpstream()
		recovery = c.play(round, load)
	}, func() { c.retire(group + "/retire") })
	return recovery
}

// remove stops a process for good.
func (c *cluster) remove(name string) {
	c.t.Helper()
	c.named[name].stop()
	delete(c.named, name)
	c.agents = slices.DeleteFunc(slices.Clone(c.agents), func(agent string) bool { return agent == name })
}

// retire repeats the call, which is refused until a stopped agent is known to have stopped.
// A 404 means that the agent has already expired with the retention.
func (c *cluster) retire(path string) {
	c.t.Helper()
	testenv.Eventually(c.t, func() error {
		status, answer, err := c.named["ingest-1"].Try(http.MethodPost, "/load-balancer/"+path, nil)
		if status != http.StatusOK && status != http.StatusNotFound {
			return errors.Join(fmt.Errorf("%s gave %d %s", path, status, answer), err)
		}
		return nil
	})
}

// restore follows docs/migration.md, but resumes the clients before one agent has adopted the new store.
func (c *cluster) restore(straggler string, load *chaos.Load) {
	c.t.Helper()
	var outages []chaos.Outage
	logged := map[string]int{}
	adopt := func(name string) {
		agent := c.named[name]
		outage := chaos.Outage{Span: chaos.Span{From: load.Now()}, Agent: name, Restarted: true}
		agent.stop()
		agent.set(agent.awaitAdoptSetting(logged[name]))
		outage.Back = load.Now()
		agent.start()
		outages = append(outages, outage)
	}
	load.PauseFor(func() {
		ops, backup := c.named["ingest-1"].operator(), filepath.Join(c.t.TempDir(), "backup.json")
		ops.run("export", backup).exits(0)
		for _, name := range c.agents {
			logged[name] = len(c.named[name].log())
			outages = append(outages, chaos.Outage{Span: chaos.Span{From: load.Now()}, Agent: name})
		}
		for _, name := range c.brokers {
			c.named[name].kill()
			c.named[name].wipe()
		}
		for _, name := range c.brokers {
			c.named[name].launch()
		}
		for _, name := range c.agents {
			c.named[name].awaitAdoptSetting(logged[name])
		}
		c.named["ingest-1"].awaitReady()
		ops.run("import", backup).exits(0)
		for _, name := range c.agents {
			if name != straggler {
				adopt(name)
			}
		}
		c.awaitLive(len(c.agents) - 1)
	})
	load.AwaitProgress(3)
	adopt(straggler)
	c.awaitHealth()
	load.AwaitProgress(2)
	for _, outage := range outages {
		load.AddOutage(outage)
	}
}

var adoptSetting = regexp.MustCompile(`BALLAST_ADOPT_STORE=\w+`)

// awaitAdoptSetting returns the remedy that an agent logs, from an offset in its log on.
func (p *process) awaitAdoptSetting(offset int) (setting string) {
	p.t.Helper()
	testenv.Eventually(p.t, func() error {
		setting = adoptSetting.FindString(p.log()[offset:])
		if setting == "" {
			return fmt.Errorf("the agent has not named a store to adopt: %s", strings.TrimSpace(p.log()[offset:]))
		}
		return nil
	})
	return setting
}

// wipe removes the folder of a process that has ended. A proxy that outlived it is killed first, as in a container.
func (p *process) wipe() {
	p.t.Helper()
	testenv.Eventually(p.t, func() error {
		conn, err := net.Dial("tcp", p.proxy)
		if err != nil {
			return os.RemoveAll(p.dir)
		}
		_ = conn.Close()
		return errors.Join(fmt.Errorf("a proxy still listens on %s", p.proxy), filepath.WalkDir(p.dir, killProxy))
	})
}

// killProxy kills the process group that an agent has noted in a file of its folder.
func killProxy(path string, _ fs.DirEntry, err error) error {
	if filepath.Base(path) != "process.lock" {
		return err
	}
	content, err := os.ReadFile(path)
	if leader, _ := strconv.Atoi(string(content)); leader > 1 {
		return syscall.Kill(-leader, syscall.SIGKILL)
	}
	return err
}
