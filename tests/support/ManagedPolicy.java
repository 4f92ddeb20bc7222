import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Refuses some settings, as a managed service may, on topics whose names begin with "managed". */
public class ManagedPolicy implements CreateTopicPolicy {
    public void validate(RequestMetadata request) {
        if (!request.topic().startsWith("managed")) {
            return;
        }
        if (request.configs().containsKey("min.cleanable.dirty.ratio")) {
            throw new PolicyViolationException("Config property 'min.cleanable.dirty.ratio' cannot be changed");
        }
        if ("-1".equals(request.configs().get("retention.ms"))) {
            throw new PolicyViolationException("Your plan does not allow this topic");
        }
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
