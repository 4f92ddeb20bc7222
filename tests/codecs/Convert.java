import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.HashMap;
import java.util.Map;
import org.apache.kafka.connect.storage.Converter;

/** Converts lines of "key value" as a sink connector would, under the settings that are given as arguments. */
public class Convert {
    public static void main(String[] settings) throws Exception {
        Converter keys = converter(settings, "key.converter"), values = converter(settings, "value.converter");
        var lines = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        for (String line; (line = lines.readLine()) != null; ) {
            String[] parts = line.split(" ", 2);
            Object key = keys.toConnectData("topic", parts[0].getBytes(StandardCharsets.UTF_8)).value();
            Object value = values.toConnectData("topic", parts[1].getBytes(StandardCharsets.UTF_8)).value();
            System.out.println(key + " " + ((Map<?, ?>) value).get("id"));
        }
    }

    static Converter converter(String[] settings, String prefix) throws Exception {
        Map<String, String> own = new HashMap<>();
        for (String setting : settings) {
            if (setting.startsWith(prefix)) {
                String[] parts = setting.substring(prefix.length()).split("=", 2);
                own.put(parts[0].replaceFirst("^\\.", ""), parts[1]);
            }
        }
        Converter converter = (Converter) Class.forName(own.remove("")).getConstructor().newInstance();
        converter.configure(own, prefix.startsWith("key"));
        return converter;
    }
}
